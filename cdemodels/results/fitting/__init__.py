"""From prepared rows and options to a `Fit` with its covariance."""
