"""Solving a model with triggers and pulses."""
