"""What comes between a formula's design and a fit: arranging the rows, and reading a start."""
