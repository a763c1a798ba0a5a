"""Regression with crossed random effects, in the time of a plain GLM."""

__version__ = "0.1.0"
