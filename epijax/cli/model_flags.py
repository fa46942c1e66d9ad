"""The flags that describe a model. `model_spec` builds it, and is imported late because it needs JAX."""

from typing import Annotated

import typer

ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A built-in model such as SEIR; or FILE.py or FILE.py:NAME, which is run as Python."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        "-p",
        metavar="NAME=VALUE",
        help="A parameter, such as beta=0.5, sigma=1/3 or 'beta=Steps([0.5, 0.2], at=[30])'. Repeatable.",
    ),
]
PopulationOption = Annotated[float | None, typer.Option("--population", help="The number of people.")]
InitialOption = Annotated[
    list[str] | None,
    typer.Option("--initial", metavar="COMPARTMENT=PEOPLE", help="A compartment at t = 0, such as I=10. Repeatable."),
]
