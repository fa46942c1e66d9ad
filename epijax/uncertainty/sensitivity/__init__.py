"""Global sensitivity analysis: which priors make an output uncertain."""
