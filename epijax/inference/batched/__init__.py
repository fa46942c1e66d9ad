"""Many series and many chains as one array program."""
