"""Counts whose zeros are taken away, or added to."""
