"""What lets the same code work on one share of the rows, beside other processes."""
