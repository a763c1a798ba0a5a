"""Users' columns: their dtypes, labels and gaps, and how new labels match old ones."""
