"""What can be read from a model without data: reproduction numbers, the final size, equilibria."""
