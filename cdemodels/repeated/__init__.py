"""The calls that fit one design thousands of times: `fit_many` and `power`."""
