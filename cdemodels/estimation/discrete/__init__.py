"""The paper's algorithms, and the effects under a prior shaped by a support."""
