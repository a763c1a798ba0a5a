"""From terms and their values to the columns of the design and the levels of its factors."""
