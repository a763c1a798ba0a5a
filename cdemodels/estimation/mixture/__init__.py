"""A finite mixture for each factor's effects, fitted by maximising a variational bound.

The levels' memberships are integrated out. docs/derivation.md has the symbols.
"""
