"""`update`: new rows improve the effects of a fit whose parameters are held."""
