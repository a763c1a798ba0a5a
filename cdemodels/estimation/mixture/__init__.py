"""Discrete effects with the memberships integrated out. docs/derivation.md has the symbols."""
