from epijax.cli.app import main

main()
