"""Fit simulated ratings and print the table: ``python -m cdemodels.demo``."""

import cdemodels as cde


def main() -> None:
    data = cde.datasets.simulate_ratings()
    res = cde.fit("rating ~ age + genre + (1|user) + (1|movie)", data, family="ordered_probit")
    print(res.summary())


if __name__ == "__main__":
    main()
