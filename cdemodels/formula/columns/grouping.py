"""The factors of random terms: their levels, and the multipliers of their effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.covariances import CovarianceTerm, Structure, Unstructured, consecutive_terms
from cdemodels.errors import FormulaError
from cdemodels.formula.columns.coding import Coding, fit_coding
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import one_column
from cdemodels.formula.syntax.expression import INTERCEPT, Expression, Product, name_of
from cdemodels.formula.syntax.parser import RandomPart
from cdemodels.tables.labels import encode, encode_integers, tidy
from cdemodels.tables.matching import UNSEEN, check_labels, match

_MAX_UNSEEN_NAMED = 5


@dataclass(frozen=True)
class Term:
    """A factor's columns of Z: each row's level, and what multiplies each of that level's effects.

    All the bars on one factor share one such record.

    Attributes
    ----------
    factor
        Its name: ``user``, ``a:b``.
    codes
        int32, one per row: a position in `labels`. In new data also UNSEEN or MISSING.
    labels
        The levels that occur in the fitted rows, sorted where they can be.
    columns
        The names of each level's effects: ``("Intercept", "Days")``.
    multipliers
        One float64 array per column, or None for the intercept.
    blocks
        The positions in `columns` of each independent set of effects.
    structures
        The covariance structure of each of those sets. By default they are unstructured.
    """

    factor: str
    codes: Array
    labels: pd.Index
    columns: tuple[str, ...] = (INTERCEPT,)
    multipliers: tuple[Array | None, ...] = (None,)
    blocks: tuple[tuple[int, ...], ...] = ((0,),)
    structures: tuple[Structure, ...] = field(default=(), kw_only=True)

    @property
    def covariances(self) -> tuple[CovarianceTerm, ...]:
        plain = (Unstructured(tuple(self.columns[j] for j in block)) for block in self.blocks)
        return consecutive_terms(self.structures or plain)


@dataclass(frozen=True)
class Grouping:
    """All that is needed to make a fitted factor's `Term` from new rows.

    Attributes
    ----------
    parts, part_labels
        The expressions crossed in the factor (a and b for ``a:b``), and the labels of each.
    pairs
        For each part after the first, the sorted pairs that occur of a level so far and one
        of its labels, each as ``level * len(labels) + label``.
    codings, structures
        The columns and the covariance structure of each independent set of effects.
    """

    name: str
    parts: Product
    part_labels: tuple[pd.Index, ...]
    pairs: tuple[Array, ...]
    labels: pd.Index
    codings: tuple[Coding, ...] = ()
    structures: tuple[Structure, ...] = ()

    def term(self, codes: Array, columns: list[Array]) -> Term:
        """Assemble the term from the columns of all its blocks."""
        names = tuple(name for coding in self.codings for name in coding.names)
        multipliers = tuple(
            None if name == INTERCEPT else column.astype(np.float64, copy=False)
            for name, column in zip(names, columns, strict=True)
        )
        blocks = tuple(term.positions for term in consecutive_terms(self.structures))
        given = self.name, codes, self.labels, names, multipliers, blocks
        return Term(*given, structures=self.structures)

    def number_levels(self, evaluate: Evaluator) -> Array:
        """Return a code for each new row, from the levels that occur in those rows alone."""
        levels = np.zeros(len(evaluate.rows), np.int32)
        for part in self.parts if len(levels) else ():
            codes, labels = _encode_part(evaluate, part)
            levels = encode_integers(_pair(levels, codes, len(labels)))[0]
        return levels

    def find_levels(self, evaluate: Evaluator) -> tuple[Array, list[Any]]:
        """Return the fitted level of each new row, and a few labels that have none."""
        if len(evaluate.rows) == 0:
            return np.empty(0, np.int32), []
        encoded = [_encode_part(evaluate, part) for part in self.parts]
        sides = zip(self.parts, self.part_labels, encoded, strict=True)
        found = [match(fitted, new, part.name)[codes] for part, fitted, (codes, new) in sides]
        levels = found[0]
        for codes, labels, pairs in zip(found[1:], self.part_labels[1:], self.pairs, strict=True):
            wanted = _pair(levels, codes, len(labels))
            at = np.minimum(np.searchsorted(pairs, wanted), len(pairs) - 1)
            is_seen = (levels != UNSEEN) & (codes != UNSEEN) & (pairs[at] == wanted)
            levels = np.where(is_seen, at, UNSEEN).astype(np.int32)

        is_unseen = levels == UNSEEN
        if not is_unseen.any():
            return levels, []
        unseen = pd.DataFrame({i: codes[is_unseen] for i, (codes, _) in enumerate(encoded)})
        few = unseen.drop_duplicates().head(_MAX_UNSEEN_NAMED)
        parts = [labels[few[i].to_numpy()] for i, (_, labels) in enumerate(encoded)]
        return levels, _join(parts).tolist()


def find_grouping(
    factor: Product, values: Sequence[pd.Series], notes: list[str]
) -> tuple[Grouping, Array]:
    """From the values of a factor's parts: its levels, as yet without effects, and each row's."""
    encoded = [
        encode(own, part.name, keep_order=False) for part, own in zip(factor, values, strict=True)
    ]
    for expression, (_, labels) in zip(factor, encoded, strict=True):
        notes += check_labels(labels, expression.name)

    levels, first_labels = encoded[0]
    spelt, pairs = [first_labels], []
    for codes, labels in encoded[1:]:
        levels, occurring = encode_integers(_pair(levels, codes, len(labels)))
        pairs.append(occurring)
        spelt = [*(s[occurring // len(labels)] for s in spelt), labels[occurring % len(labels)]]
    part_labels = tuple(labels for _, labels in encoded)
    return Grouping(name_of(factor), factor, part_labels, tuple(pairs), _join(spelt)), levels


def fit_grouping(
    part: RandomPart, evaluate: Evaluator, notes: list[str], known: Grouping | None = None
) -> tuple[Grouping, Term]:
    """Find the multipliers of a random term in the fitted rows, and its levels unless `known`."""
    if known is None:
        values = [one_column(evaluate(own), own.name) for own in part.factor]
        known, levels = find_grouping(part.factor, values, notes)
    else:
        levels = known.find_levels(evaluate)[0]
    name, codings, structures, columns = known.name, [], [], []
    for effects, kind in part.terms:
        coding, coded = fit_coding(effects, evaluate, notes, name)
        if coding.names:
            codings.append(coding)
            structures.append(_wide_enough(kind(coding.names), name))
            columns += coding.columns(evaluate, coded)
    grouping = replace(known, codings=tuple(codings), structures=tuple(structures))
    term = grouping.term(levels, columns)
    if len(set(term.columns)) < len(term.columns):
        raise FormulaError(f"An effect by {name!r} is repeated among {term.columns}. Keep one.")
    return grouping, term


def _wide_enough(structure: Structure, factor: str) -> Structure:
    least = 1 + max(map(max, structure.parameter_names().values()))
    if structure.width < least:
        raise FormulaError(
            f"{structure.name}() needs at least {least} effects for each level of {factor!r}, but "
            f"has only {structure.effects}. For an effect at each time, write 0 + factor(time)."
        )
    return structure


def _encode_part(evaluate: Evaluator, part: Expression) -> tuple[Array, pd.Index]:
    return encode(one_column(evaluate(part), part.name), part.name, keep_order=False)


def _pair(levels: Array, codes: Array, n_labels: int) -> Array:
    return levels.astype(np.int64) * n_labels + codes


def _join(parts: list[pd.Index]) -> pd.Index:
    """Label the levels of ``a:b`` like "x:1", or by tuples if two would then read the same."""
    if len(parts) == 1:
        return parts[0]
    tuples = list(zip(*(map(tidy, part.tolist()) for part in parts), strict=True))
    joined = pd.Index([":".join(map(str, labels)) for labels in tuples])
    return joined if joined.is_unique else pd.Index(tuples, tupleize_cols=False)
