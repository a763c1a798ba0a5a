"""How the levels of different factors move one another, through the rows that they share.

Suppose that the parameters move the levels' mean places (see `Posterior.places`) by d. Once the
levels have adjusted to one another they have moved by m = d + V e, where V is each level's
`place_covariance` and e = -W m is the change in its score. W is Z'WZ without its diagonal blocks.
The bound then loses d'W m / 2. The lead factor is eliminated, and the others are solved for by
conjugate gradients.
"""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.matrices import square_root
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.posterior import Posterior
from cdemodels.estimation.solve.conjugate_gradients import column_products, conjugate_gradients
from cdemodels.rows.protocol import Handle, Passes


class _Indefinite(Exception):
    """The coupled system is not positive definite, so the bound has no maximum in q nearby."""


def _panels(matrix: Array) -> Array:
    out = panel_zeros(*matrix.shape)
    out[:, : matrix.shape[1]] = matrix
    return out


class Coupling:
    """`movements` has each factor's d, whose columns stand at its `positions` among `size`.

    Attributes
    ----------
    form
        d'W m for each pair of columns.
    lead_v
        The lead factor's V.
    """

    def __init__(
        self,
        rows: Passes,
        weights: Handle,
        posteriors: Sequence[Posterior],
        movements: Sequence[Array],
        positions: Sequence[Array],
        accuracy: float,
    ) -> None:
        self.rows, self.weights, self.posteriors, layout = rows, weights, posteriors, rows.layout
        size, own = positions[0][-1] + 1, positions[layout.lead]
        self.form = np.zeros((size, size))
        self.lead_v = posteriors[layout.lead].place_covariance
        if not layout.rest:
            return
        # The lead's columns come first, so that its large matrix needs no others.
        shared = np.unique(np.concatenate([positions[k] for k in layout.rest]))
        moved = np.zeros((layout.rest_size, size))
        for k in layout.rest:
            moved[layout.rest_span(k), positions[k]] = movements[k].reshape(-1, len(positions[k]))
        lead = _panels(movements[layout.lead].reshape(-1, len(own)))
        both = self._reduced(_panels(np.pad(moved[:, shared], ((0, 0), (len(own), 0)))), lead)
        by_lead, rhs = np.zeros((2, *moved.shape))
        by_lead[:, own] = both[:, : len(own)]
        rhs[:, shared] = both[:, len(own) :][:, : len(shared)]
        rhs += by_lead

        roots = {k: square_root(posteriors[k].place_covariance) for k in layout.rest}
        while True:
            try:
                response, self.changes = self._solve_rest(roots, _panels(rhs), accuracy)
                break
            except _Indefinite:
                roots = {k: root / 2 for k, root in roots.items()}
        self.settled = moved + response[:, :size]
        self.changes = self.changes[:, :size]
        form = by_lead.T @ moved + self.settled.T @ rhs
        self.form = (form + form.T) / 2

    def _each(self, stacks: dict[int, Array], vectors: Array) -> Array:
        out = panel_zeros(*vectors.shape)
        for k, stack in stacks.items():
            span = self.rows.layout.rest_span(k)
            multiply_panels(stack, vectors[span], NOTHING, out[span])
        return out

    def _reduced(self, vectors: Array, lead: Array = NOTHING) -> Array:
        """The other factors' part of W m, once the lead factor has adjusted and moved by `lead`."""
        layout = self.rows.layout
        own = {k: self.posteriors[k].used_curvature for k in layout.rest}
        whole = self.rows.eliminate(self.weights, self.lead_v, vectors, given=lead)
        return whole - self._each(own, vectors)

    def _solve_rest(
        self, roots: dict[int, Array], rhs: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """V e and e for the other factors, where V is the square of `roots`."""
        solution, residual = panel_zeros(*rhs.shape), self._each(roots, -rhs)
        changes, products, steps = -rhs, [], list[tuple[Array, Array]]()

        def multiply(vectors: Array) -> Array:
            products.append(self._reduced(self._each(roots, vectors)))
            out = vectors + self._each(roots, products[-1])
            if (column_products(vectors, out) < 0).any():
                raise _Indefinite
            return out

        limits = accuracy * column_products(residual, residual) + tuning.NO_RESIDUAL
        conjugate_gradients(multiply, lambda same: same, solution, residual, limits, steps)
        for (length, _), product in zip(steps, products, strict=True):
            changes -= length * product
        return self._each(roots, solution), changes

    def score_changes(self, steps: Array) -> list[Array]:
        """e for each factor, (levels, width, steps), after these combinations of the columns."""
        layout, n = self.rows.layout, steps.shape[1]
        flat = np.zeros((layout.size, n))
        if layout.rest:
            couplings, rest = panel_zeros(layout.lead_size, n), _panels(self.settled @ steps)
            self.rows.eliminate(self.weights, self.lead_v, rest, couplings=couplings, product=False)
            flat = np.concatenate([-couplings[:, :n], self.changes @ steps])
        return [factor.of(flat) for factor in layout.factors]


def dependence(rows: Passes, weights: Handle, posteriors: Sequence[Posterior]) -> float:
    """The largest share of a factor's information lost to uncertainty in the lead's groups."""
    taken = rows.eliminated_blocks(weights, posteriors[rows.layout.lead].place_covariance)
    shares = (
        np.einsum("lab,abl->", stack, posteriors[k].inverse_curvature) / stack[:, 0].size
        for k, stack in taken.items()
    )
    return float(max(shares, default=0.0))
