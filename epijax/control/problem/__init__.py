"""An optimal control problem: its controls, objective and constraints, and the run that a policy leads to."""
