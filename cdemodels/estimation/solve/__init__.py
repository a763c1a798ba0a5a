"""The effects' linear system, and Newton's method."""
