"""Uncertainty quantification: `propagate`, `extinction`, and the measures in `sensitivity`.

A `designs.Design` gives points in the unit cube, a `quantile_map.QuantileMap` turns them into draws of the priors,
and an `experiment.Experiment` runs the model at each and keeps its `quantities.Quantities`.
"""
