"""Degrees of freedom for tests in designs with few levels."""
