"""Functions from one ODE model to another: groups, patches, stages, births, vaccination and the like."""
