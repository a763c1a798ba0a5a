"""Covariances, likelihoods and diagnostics of a finished fit."""
