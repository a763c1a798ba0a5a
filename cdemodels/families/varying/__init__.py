"""Parameters of a family that differ from row to row, by a formula of their own."""
