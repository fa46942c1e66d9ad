"""Next-generation operators of the families that have no equivalent ODE: delayed flows, age and space."""
