"""Combinations of the coefficients that answer a question: terms, means and slopes."""
