"""The catalogue of ready-made models."""

from epijax.models.basic import SEIR, SIR

__all__ = ["SEIR", "SIR"]
