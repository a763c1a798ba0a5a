"""The passes in which each lead level's effects are integrated out by quadrature."""
