"""From a problem to a local optimum, by direct single shooting. `solve.solve` is the way in."""
