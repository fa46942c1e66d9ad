"""The solvers of the models that are not systems of ODEs. `dispatch` is the way in."""
