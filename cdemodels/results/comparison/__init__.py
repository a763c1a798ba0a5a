"""Several fits at once: ranking, testing and tabulating them."""
