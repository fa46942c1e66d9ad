"""Models that are not systems of ODEs: discrete time, delays, renewal equations, age and space."""
