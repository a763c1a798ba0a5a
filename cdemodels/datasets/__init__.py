"""Simulated data, and MovieLens 100K."""

from cdemodels.datasets.movielens import load_movielens
from cdemodels.datasets.simulated import (
    simulate_groups,
    simulate_logistic,
    simulate_poisson,
    simulate_ratings,
)

__all__ = [
    "load_movielens",
    "simulate_groups",
    "simulate_logistic",
    "simulate_poisson",
    "simulate_ratings",
]
