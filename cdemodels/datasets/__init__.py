"""Simulated data, and MovieLens 100K."""

from cdemodels.datasets.movielens import load_movielens
from cdemodels.datasets.paper import simulate_logistic, simulate_poisson
from cdemodels.datasets.ratings import simulate_ratings

__all__ = ["load_movielens", "simulate_logistic", "simulate_poisson", "simulate_ratings"]
