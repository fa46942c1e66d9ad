"""The base of every model that is not a plain system of ordinary differential equations."""

from epijax.core.model import Model


class Family(Model):
    """A model with a solver of its own: discrete time, delays, renewal, age or space."""
