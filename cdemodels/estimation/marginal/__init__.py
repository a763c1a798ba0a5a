"""The marginal likelihood and the search for its maximum. See docs/derivation.md."""
