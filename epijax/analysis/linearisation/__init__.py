"""Steady states, the matrices F and V at them, and the linear algebra that these need."""
