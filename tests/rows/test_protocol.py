"""The estimators need nothing but the protocol, which partitions can meet by adding up."""

import copy
from dataclasses import astuple, fields, replace
from functools import partialmethod

import numpy as np
import pytest
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.settings import Settings
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Passes, Sums
from cdemodels.rows.sorted_rows import Run


def total(parts):
    first = parts[0]
    if isinstance(first, dict):
        return {key: total([part[key] for part in parts]) for key in first}
    if isinstance(first, list):
        return [total(same) for same in zip(*parts, strict=True)]
    if isinstance(first, tuple):
        return type(first)(*total([list(part) for part in parts]))
    return sum(parts)


class Partitioned:
    """Each part passes over its own levels of the lead. No row can be read from outside."""

    def __init__(self, parts):
        self._parts = parts
        for name in Passes.__annotations__:
            setattr(self, name, getattr(parts[0], name))
        for name in ("multiplier_products", "largest_multiplier", "start"):
            setattr(self, name, getattr(parts[0], name))

    @classmethod
    def of(cls, rows, edges):
        parts = [copy.copy(rows) for _ in edges[1:]]
        for part, first, last in zip(parts, edges, edges[1:], strict=False):
            part.row_blocks = [Run(first, last, slice(rows.starts[first], rows.starts[last]))]
        return cls(parts)

    def whole_rows(self):
        return None

    def _each(self, name, handles, *given, **options):
        pairs = zip(self._parts, handles, strict=True)
        return [getattr(part, name)(handle, *given, **options) for part, handle in pairs]

    def sums(self, *given, **options):
        found = [part.sums(*given, **options) for part in self._parts]
        added = [total([getattr(sums, f.name) for sums in found]) for f in fields(Sums)[1:-2]]
        lead = found[0].lead and total([sums.lead._replace(grid=0) for sums in found])
        lead = lead and lead._replace(grid=found[0].lead.grid)
        return Sums(self.layout, *added, [sums.weights for sums in found], lead)

    def mixture_sums(self, *given):
        found = [part.mixture_sums(*given) for part in self._parts]
        return total([own._replace(weights=0) for own in found])._replace(
            weights=[own.weights for own in found]
        )

    def eliminate(self, *given, **options):
        return total(self._each("eliminate", *given, **options))

    def eliminated_blocks(self, *given):
        return total(self._each("eliminated_blocks", *given))

    def schur_complement(self, *given):
        return total(self._each("schur_complement", *given))

    def leverages(self, *given, **options):
        found = self._each("leverages", *given, **options)
        return total([own._replace(variances=0) for own in found])._replace(
            width=np.mean([own.width for own in found])
        )

    def fitting_grid(self, at, root, tol):
        return total([part.fitting_grid(at, root, tol) for part in self._parts])._replace(root=root)

    def integrated(self, grid):
        return Partitioned([part.integrated(grid) for part in self._parts])

    def _with_sums(self, name, at, sums, *given):
        pairs = zip(self._parts, sums.weights, strict=True)
        return total([getattr(p, name)(at, replace(sums, weights=w), *given) for p, w in pairs])

    log_integrands = partialmethod(_with_sums, "log_integrands")
    integral_slopes = partialmethod(_with_sums, "integral_slopes")


@pytest.mark.parametrize("method", ["pooled", "smoothed", "mixture"])
@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", FORMULA), ("ordered_probit", FORMULA), ("poisson", "y ~ x + (x|a) + (x|b)")],
)
def test_partitions_give_the_fit_of_the_whole(method, family, formula):
    data = crossed(family, n=4000, levels=(60, 40), slopes=0.5)
    whole = cde.CDE.from_formula(formula, data, family).prepared.problem
    cut = Problem(Partitioned.of(whole.rows, [0, 1, 25, 60]), whole.family)
    settings = Settings(method, (4, 3), 1, 500, None, 0, "laplace")
    expected, found = (astuple(estimate(problem, settings).state) for problem in (whole, cut))
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(other, one, atol=1e-5)


def test_partitions_give_the_quadrature_of_the_whole():
    data = crossed("ordered_logit", n=900, levels=(300, 41), sd=(1.5, 0.8))
    whole = cde.CDE.from_formula(FORMULA, data, "ordered_logit").prepared.problem
    cut = Problem(Partitioned.of(whole.rows, [0, 1, 125, 300]), whole.family)
    settings = Settings("pooled", (4, 3), 1, 500, None, 0, "quadrature")
    expected, found = (astuple(estimate(problem, settings).state) for problem in (whole, cut))
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(other, one, atol=1e-3)
