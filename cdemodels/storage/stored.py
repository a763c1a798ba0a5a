"""The records of format 2, which files and pickles hold. docs/format.md explains each field.

They describe a fit without reference to the classes that compute it. A field that has a default
may be absent, and a reader skips fields that it does not know. So a new field needs a default, but
no new version. A released field never changes its name or its meaning.

Arrays by level have the levels on their first axis, in the order of their labels.
"""

from __future__ import annotations

from dataclasses import field
from typing import Any

import pandas as pd

from cdemodels._base.types import Array
from cdemodels.storage.schema import Record

VERSION = 2


class Learnt(Record):
    """What an expression computed from the fitted rows, such as a spline's knots."""

    states: Any
    summaries: Any
    dtypes: dict[str, Any]
    is_rowwise: bool


class Expression(Record):
    """A column, or Python code over columns. Other records refer to one by its position."""

    name: str
    variables: tuple[str, ...]
    source: str | None = None
    names: tuple[tuple[str, str], ...] = ()
    labelled: str | None = None
    is_rowwise: bool = True
    revision: int = 1
    learnt: Learnt | None = None


class Operand(Record):
    """The columns that an expression brings to a product."""

    expression: int
    columns: tuple[str, ...]
    indicated: tuple[int, ...] | None = None
    contrasts: Array | None = None


class Design(Record):
    """How a sum of terms becomes the columns of a matrix."""

    terms: tuple[tuple[int, ...], ...]
    term_columns: dict[str, tuple[str, ...]]
    products: tuple[tuple[Operand, ...], ...]
    categories: tuple[tuple[int, tuple[Any, ...]], ...] = ()


class Grouping(Record):
    """A random term's factor and levels, with a design for each block of correlated effects."""

    name: str
    levels: pd.Index
    blocks: tuple[Design, ...]
    parts: tuple[int, ...]
    part_levels: tuple[pd.Index, ...]
    pairs: tuple[Array, ...] = ()


class Covariate(Record):
    """A typical value, and either the range or values that occur."""

    typical: Any
    low: float
    high: float
    values: Array | None = None


class ArrayNames(Record):
    """The names that were given to the columns of a model built from arrays."""

    exog: tuple[tuple[str, str], ...]
    groups: tuple[tuple[str, str], ...]
    constant: int | None = None


class Context(Record):
    """The user's own variables. Only a pickle has the last three fields."""

    values: dict[str, Any] = field(default_factory=dict)
    absent: tuple[str, ...] = ()
    pickled: dict[str, bytes] = field(default_factory=dict)
    with_tables: tuple[str, ...] = ()
    is_trusted: bool = True


class Formula(Record):
    """All that it takes to read new rows as the fitted ones were read."""

    text: str | None = None
    expressions: tuple[Expression, ...]
    fixed: Design
    groupings: tuple[Grouping, ...] = ()
    offsets: tuple[int, ...] = ()
    offset_column: str | None = None
    trials_column: str | None = None
    precision_column: str | None = None
    covariates: dict[str, Covariate]
    context: Context
    arrays: ArrayNames | None = None


class Family(Record):
    """A file names the family. A pickle holds it, as `instance`."""

    name: str = ""
    link: str = ""
    is_built_in: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    instance: Any = None


class Term(Record):
    """The effects of the grouping at the same position, and their covariance structures."""

    effects: tuple[str, ...]
    structure: str = "us"
    blocks: tuple[tuple[int, ...], ...]
    basis: Array


class Side(Record):
    """The predictor of "zi" or "dispersion". Without a formula it has an intercept alone."""

    name: str
    formula: Formula | None = None
    kept: Array
    aliases: Array | None = None
    means: Array
    mean_offset: float


class Standardisation(Record):
    """The transformation from orthonormal columns and a standardised response to the user's."""

    basis: Array
    centre: float
    scale: float
    side_basis: Array | None = None
    side_origin: Array | None = None


class Model(Record):
    """What is known before the fit, apart from the rows."""

    formula: Formula
    family: Family
    response: str
    categories: tuple[Any, ...] | None = None
    kept: Array
    aliases: Array | None = None
    terms: tuple[Term, ...] = ()
    sides: tuple[Side, ...] = ()
    standardisation: Standardisation
    nobs: float
    df_model: int
    weights_column: str | None = None
    missing: str = "drop"
    notes: tuple[str, ...] = ()


class TermRows(Record):
    """Each row's level and standardised multipliers, and the levels' order in random draws."""

    levels: Array
    multipliers: Array | None = None
    order: Array
    extreme_share: float | None = None


class SideRows(Record):
    """A side predictor's standardised columns and offset, and their means."""

    columns: Array | None = None
    offset: Array | None = None
    means: Array
    mean_offset: float


class Rows(Record):
    """The rows in use, in any order. The user's row i is the one at ``positions[i]``."""

    labels: pd.Index
    input_labels: pd.Index
    in_use: Array | None = None
    positions: Array
    response: Array
    weights: Array | None = None
    trials: Array | None = None
    offset: Array | None = None
    columns: Array
    indicators: Array | None = None
    mixing: Array | None = None
    terms: tuple[TermRows, ...] = ()
    sides: tuple[SideRows, ...] = ()


class Span(Record):
    """Random sums over the rows of some columns, and of one combination of them."""

    columns: Array
    combination: Array


class Sketches(Record):
    """What `compare` judges nesting from, in the absence of rows."""

    identity: int
    family: str
    constant: Array
    fixed: Span
    offset: Array
    blocks: tuple[tuple[int, Span], ...] = ()
    groups: dict[str, tuple[tuple[int, ...], Span]] = field(default_factory=dict)
    sides: dict[str, tuple[Span, Array]] = field(default_factory=dict)


class RowSummary(Record):
    """What a fit that is saved without its rows keeps of them."""

    n_input_rows: int
    has_trials: bool
    fingerprint: int
    sketches: Sketches | None = None
    n_added: int = 0


class Sample(Record):
    """The counts of rows, and the support sizes that the model was given."""

    n_rows: int
    n_missing: int
    n_support: tuple[int, ...] = ()
    open_sizes: tuple[int, ...] = ()
    by_bic: bool = True
    notes: tuple[str, ...] = ()


class Options(Record):
    """The arguments of the fit."""

    method: str
    n_support: tuple[int, ...] = ()
    n_starts: int
    maxiter: int
    tol: float | None = None
    seed: int
    approximation: str
    reml: bool = False
    ddf: str | None
    open_sizes: tuple[int, ...] = ()
    by_bic: bool = True
    n_jobs: int | None = None
    within_variance: str = "never"
    shows_progress: bool = True


class DegreesOfFreedom(Record):
    """What gives any contrast its denominator degrees of freedom."""

    method: str
    root: Array
    errors: Array


class Covariance(Record):
    """That of the coefficients. `joint` goes on to the family's parameters."""

    kind: str
    matrix: Array
    joint: Array | None = None
    freedom: DegreesOfFreedom | None = None
    description: str
    notes: tuple[str, ...] = ()


class Posterior(Record):
    """A term's effects given the coefficients, as a normal distribution."""

    covariances: Array
    loadings: Array
    by_coefficient: Array


class Support(Record):
    """Support points, and each level's point."""

    points: Array
    members: Array


class Prior(Record):
    """The normal mixture under which a mixed model reports its effects, which are ``root @ z``."""

    root: Array
    centres: Array
    shares: Array
    within_variance: float
    merged: Array
    means: Array
    covariances: Array


class WithinGroups(Record):
    """A root of the covariance within a mixture's groups, and each level's posterior under it."""

    root: Array
    means: Array
    covariances: Array
    by_parameter: Array


class Groups(Record):
    """A mixture's groups, and each level's probability of each."""

    points: Array
    log_odds: Array
    probabilities: Array
    positions: Array
    within: WithinGroups | None = None


class Membership(Record):
    """The formula that informs a factor's groups, and the levels' standardised covariates."""

    formula: Formula
    kept: Array
    basis: Array
    covariates: Array
    notes: tuple[str, ...] = ()


class TermFit(Record):
    """A term's estimates. A pickle lacks those that had not yet been computed."""

    covariance: Array
    standardised_covariance: Array | None = None
    rank: int | None = None
    effects: Array | None = None
    errors: Array | None = None
    sizes: Array | None = None
    moments: Array | None = None
    posterior: Posterior | None = None
    support: Support | None = None
    first_support: Support | None = None
    prior: Prior | None = None
    groups: Groups | None = None
    membership: Membership | None = None


class FirstStage(Record):
    """The solution of Algorithm 1, from which the smoothed estimator goes on."""

    coefficients: Array
    family_parameters: Array
    objective: float
    n_params: int
    converged: bool


class Mixture(Record):
    """A mixture's bound on the likelihood, and the covariance of all its parameters."""

    bound: float
    n_params: int
    covariance: Array


class Point(Record):
    """A value of all the parameters and effects, on the standardised scale."""

    coefficients: Array
    effects: tuple[Array, ...] = ()
    covariances: tuple[Array, ...] = ()


class Quadrature(Record):
    """The numbers of nodes that the effects needed."""

    root: Array
    nodes: Array
    error: float
    other_nodes: tuple[tuple[int, int], ...] = ()


class Solution(Record):
    """The fit on the scale of the stored rows, so that their residuals repeat to the last digit."""

    estimate: Point
    start: Point | None = None
    reported_effects: tuple[Array, ...] = ()
    groups: tuple[Array, ...] = ()
    information: Array
    covariance: Array | None = None
    quadrature: Quadrature | None = None


class Fit(Record):
    """The estimates, in the user's units."""

    names: tuple[str, ...]
    coefficients: Array
    family_parameters: Array
    scale_correction: float
    covariance: Covariance
    terms: tuple[TermFit, ...] = ()
    is_abridged: bool = False
    options: Options
    approximation: str | None = None
    converged: bool
    history: tuple[float, ...]
    llf: float | None = None
    llf_deviations: Array | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    first_stage: FirstStage | None = None
    mixture: Mixture | None = None
    covariance_with_variances: Array | None = None
    solution: Solution | None = None


class Data(Record):
    """A model with its rows, or with a summary of them."""

    model: Model
    rows: Rows | None = None
    summary: RowSummary | None = None


class File(Record):
    """The root of a file. A reader must know all that `requires` names, or refuse it."""

    requires: tuple[str, ...] = ()
    data: Data
    sample: Sample
    fit: Fit
