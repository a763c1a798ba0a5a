"""A fit as labelled numbers: its records, the results class, tests and predictions."""
