"""From what released versions stored to the records of format 2, as plain dicts.

That is the files of format 1, and the pickles of commits 91e0cdc and ca7c8e4. Both are the classes
of their day, attribute by attribute. This module reads them as plain data and imports nothing from
the package, so it never has to change.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

Record = dict[str, Any]

# The named tuples among those classes, whose values a pickle holds without their names.
TUPLES = {
    "Block": ("partition", "multipliers"),
    "Grid": ("root", "sizes", "error", "line_sizes"),
    "GroupModel": ("shape", "columns"),
    "Likelihood": ("value", "deviations"),
    "Run": ("first", "last", "rows"),
    "SecondPeak": ("state", "shortfall"),
    "SideModel": ("columns", "values"),
}
_STATISTICS = (
    *("log_constant", "support_aic", "residual_variance", "fixed_variance", "column_means"),
    *("mean_offset", "two_valued", "small_sample_notes", "overdispersion_notes", "zero_notes"),
)


class Old(SimpleNamespace):
    """An object's attributes. One that an earlier version did not have is None."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        return None


def of_json(node: Any, read: Callable[[Any], Any]) -> Any:
    """In format 1 an object with one key is a value, which `read` knows, and any other a record."""
    if isinstance(node, list):
        return [of_json(part, read) for part in node]
    if isinstance(node, dict) and len(node) != 1:
        return Old(**{name: of_json(part, read) for name, part in node.items()})
    return read(node)


def of_pickle(value: Any, converted: Mapping[Any, Old]) -> Any:
    """`converted` has what the objects were that have since been brought up to date."""
    kind = type(value)
    if kind in (list, tuple):
        return kind(of_pickle(part, converted) for part in value)
    if kind is dict:
        return {of_pickle(key, converted): of_pickle(v, converted) for key, v in value.items()}
    if not kind.__module__.startswith("cdemodels.") or isinstance(value, dict):
        return value
    if isinstance(value, tuple):
        return of_state(dict(zip(TUPLES[kind.__name__], value, strict=False)), converted)
    if kind.__hash__ is object.__hash__ and value in converted:
        return converted[value]
    return of_state(vars(value), converted)


def of_state(state: Mapping[str, Any], converted: Mapping[Any, Old]) -> Old:
    """A family is a public class or the user's own, so it stays as it is."""
    return Old(**{k: v if k == "family" else of_pickle(v, converted) for k, v in state.items()})


def _pairs(mapping: Any) -> Any:
    """A file has a list of pairs where a pickle has a dict."""
    return mapping.items() if isinstance(mapping, dict) else mapping or ()


def _named(old: Old | None, *same: str, **renamed: str) -> Any:
    """A record of some of an object's attributes, without those that it lacks."""
    if old is None:
        return None
    names = {name: name for name in same} | renamed
    return {new: vars(old)[name] for new, name in names.items() if name in vars(old)}


def formula(spec: Old) -> Record:
    table: dict[Any, tuple[int, Record]] = {}

    def position(own: Old) -> int:
        record = _named(own, "name", "variables", "source", "names", "labelled", "is_rowwise")
        return table.setdefault((own.name, own.source, *own.variables), (len(table), record))[0]

    def operand(own: Old) -> Record:
        record = _named(own, "indicated", "contrasts", columns="names")
        return record | {"expression": position(own.expression)}

    def design(own: Old) -> Record:
        return {
            "terms": [list(map(position, product)) for product in own.products],
            "term_columns": dict(own.term_columns),
            "products": [list(map(operand, group)) for group in own.groups],
            "categories": [(position(key), labels) for key, labels in _pairs(own.categories)],
        }

    context = _named(
        spec.context,
        "absent",
        pickled="_pickled",
        with_tables="_with_tables",
        is_trusted="_is_trusted",
    )
    record = {
        "text": spec.formula,
        "fixed": design(spec.fixed),
        "groupings": [
            _named(own, "name", "pairs", levels="labels", part_levels="part_labels")
            | {"parts": list(map(position, own.parts)), "blocks": list(map(design, own.codings))}
            for own in spec.groupings
        ],
        "offsets": list(map(position, spec.offsets)),
        "offset_column": spec.offset_argument,
        "trials_column": spec.trials_argument,
        "precision_column": spec.precisions_argument,
        "covariates": {name: vars(own) for name, own in _pairs(spec.described)},
        "context": context | {"values": dict(_pairs(spec.context.values))},
        "arrays": _named(spec.layout, "exog", "groups", "constant"),
    }
    learnt = {position(key): own for key, own in _pairs(spec.learnt)}
    for j, expression in table.values():
        if (own := learnt.get(j)) is not None:
            expression["learnt"] = {
                "states": {call: dict(state) for call, state in _pairs(own.states)},
                "summaries": dict(own.summaries),
                "dtypes": dict(own.dtypes),
                "is_rowwise": own.is_rowwise,
            }
    return record | {"expressions": [expression for _, expression in table.values()]}


def model(outline: Old) -> Record:
    family, factors = outline.family, outline.layout.factors
    if isinstance(family, Old):
        family = _named(family, "name", "is_built_in") | {"settings": dict(family.settings)}
    else:
        family = {"instance": family}
    names = dict(outline.effect_names).values()
    return _named(outline, "categories", "aliases", "nobs", "df_model", "notes") | {
        "formula": formula(outline.spec),
        "family": family,
        "response": outline.endog_names,
        "kept": outline.units.kept,
        "terms": [
            _named(factor, "blocks", "basis") | {"effects": effects}
            for factor, effects in zip(factors, names, strict=True)
        ],
        "sides": [
            _named(part, "name", "kept", "means", "mean_offset")
            | {"formula": part.spec and formula(part.spec)}
            for part in outline.sides or ()
        ],
        "standardisation": _named(
            outline.units,
            *("basis", "centre"),
            scale="spread",
            side_basis="value_basis",
            side_origin="value_origin",
        ),
    }


def _term_rows(layout: Old, k: int, rows: Old, is_intercept: list[bool]) -> Record:
    factor, lead = layout.factors[k], layout.factors[layout.lead]
    if k == layout.lead:
        counts = np.diff(rows.starts)
        if counts.min() < 0 or counts.max() > len(rows.y) or counts.sum() != len(rows.y):
            raise ValueError("its levels do not agree with the rest")
        levels = np.repeat(np.argsort(factor.rank), counts)
    else:
        places = rows.index[factor.slots.start - lead.width] - (factor.span.start - lead.span.stop)
        levels = np.append(np.argsort(factor.rank), -1).take(places // factor.width, mode="clip")
    return {
        "levels": levels,
        "multipliers": None if all(is_intercept) else rows.multipliers[factor.slots],
        "order": factor.rank,
        "extreme_share": factor.extreme_share,
    }


def _rows(layout: Old, held: Old, rows: Old, predictors: Any) -> Record:
    """`held` has the rows' labels, and a gaussian response as it was given."""
    response, n_rows, coded = rows.y, len(rows.y), rows.indicators
    if held.exact_endog is not None:
        response = np.empty(n_rows)
        response[rows.destination] = held.exact_endog
    width = rows.n_columns if coded is None else coded.n_dense
    return {
        **_named(held, labels="index", input_labels="input_index", in_use="kept"),
        **_named(rows, "trials", "offset", weights="frequencies", positions="destination"),
        **(_named(coded, "mixing", indicators="hot") or {}),
        "response": response,
        "columns": rows.x[: n_rows * width].reshape(n_rows, width),
        "terms": [_term_rows(layout, k, rows, own) for k, own in enumerate(held.is_intercept)],
        "sides": [
            _named(own, "means", "mean_offset")
            | {
                k: rows.side[at]
                for k, at in _named(own, "columns", "offset").items()
                if at is not None
            }
            for own in predictors
        ],
    }


def _summary(held: Old) -> Record:
    def span(own: Old) -> Record:
        return _named(own, columns="basis", combination="member")

    old = held.structure
    sketches = _named(old, "identity", "family", "constant", "offset") | {
        "fixed": span(old.fixed),
        "blocks": [(own.partition, span(own.multipliers)) for own in old.blocks],
        "groups": {name: (own.shape, span(own.columns)) for name, own in _pairs(old.groups)},
        "sides": {name: (span(own.columns), own.values) for name, own in _pairs(old.sides)},
    }
    return _named(held, "n_input_rows", "has_trials", "fingerprint") | {"sketches": sketches}


class _Units:
    """The way from the estimators' coordinates to the user's."""

    def __init__(self, outline: Old, has_thresholds: bool) -> None:
        self.old, self.has_thresholds = outline.units, has_thresholds
        self.n_columns = len(self.old.kept) - has_thresholds

    def jacobian(self, size: int) -> Any:
        """For so many of the coefficients and the family's parameters."""
        old, p, jacobian = self.old, self.n_columns, np.eye(size)
        if self.has_thresholds:
            jacobian[:p, :p], jacobian[p:, :p] = old.basis[1:, 1:], -old.basis[0, 1:]
            return jacobian
        jacobian[:p, :p] = old.spread * old.basis
        if old.value_basis is not None and p < size:
            jacobian[p:, p:] = old.value_basis
        return jacobian

    def estimates(self, internal: Any, scale_correction: float = 1.0) -> Record:
        old, p, jacobian = self.old, self.n_columns, self.jacobian(len(internal))
        coefficients = (jacobian if self.has_thresholds else jacobian[:p]) @ internal
        coefficients[:1] += old.centre
        if self.has_thresholds:
            values = coefficients[p:]
        elif old.value_basis is not None:
            values = old.value_origin + old.value_basis @ internal[p:]
        else:
            values = internal[p:] + 2 * math.log(old.spread)
        values = values + math.log(scale_correction)
        return {"coefficients": coefficients, "family_parameters": values}


def _by_label(factor: Old, flat: Any) -> Any:
    return flat[factor.span].reshape(factor.n_levels, factor.width, *flat.shape[1:])[factor.rank]


def _table_matrix(outward: Any, membership: Old | None) -> Any:
    """What takes a group's point and the coefficients of its log odds to the user's units."""
    basis = np.eye(1) if membership is None else membership.basis
    matrix = np.pad(outward, (0, len(basis)))
    matrix[len(outward) :, len(outward) :] = basis
    return matrix


def _term(outline: Old, k: int, estimate: Old, found: Old, units: _Units) -> Record:
    factor, name = outline.layout.factors[k], outline.spec.groupings[k].name
    outward, rank, reported = (
        factor.basis * outline.units.spread,
        factor.rank,
        found.reported_estimate,
    )
    membership = next((own for own in outline.membership or () if own.factor == name), None)
    covariance = outward @ estimate.state.covariances[k] @ outward.T
    record = {"covariance": (covariance + covariance.T) / 2}
    record["standardised_covariance"] = estimate.state.covariances[k]
    if estimate.ranks:
        record["rank"] = estimate.ranks[k]
    if reported is not None:
        record["effects"] = _by_label(factor, reported.state.effects) @ outward.T
    if found.effect_errors is not None:
        record["errors"] = found.effect_errors[k][rank]
    elif found.random_effects_se is not None:
        record["errors"] = found.random_effects_se[name].to_numpy()
    if (posterior := found.effects_posterior) is not None:
        slopes = posterior.slopes @ np.linalg.inv(units.jacobian(posterior.slopes.shape[1]))
        record["posterior"] = {
            "covariances": outward @ posterior.stacks[k][rank] @ outward.T,
            "loadings": outward @ _by_label(factor, posterior.shared),
            "by_coefficient": outward @ _by_label(factor, slopes),
        }
    if estimate.discrete is not None:
        supports = {"support": estimate.supports[k], "first_support": estimate.discrete.supports[k]}
        for key, own in supports.items():
            record[key] = {"points": own.points @ outward.T, "members": own.members[rank]}
    if reported is not None and reported.mixtures:
        own = reported.mixtures[k]
        record["prior"] = _named(own, "centres", "shares", within_variance="blur", merged="groups")
        record["prior"] |= {"root": outward @ own.root, "means": own.means[rank]}
        record["prior"] |= {"covariances": own.variances[rank]}
    if membership is not None:
        record["membership"] = _named(membership, "kept", "basis", "notes") | {
            "formula": formula(membership.spec),
            "covariates": estimate.latent.groups[k].columns.T[rank],
        }
    if estimate.latent is not None:
        own = estimate.latent.groups[k]
        table = own.table @ _table_matrix(outward, membership).T
        record["groups"] = {
            "points": table[:, : factor.width],
            "log_odds": table[:, factor.width :],
            "probabilities": own.masses.T[rank],
            "positions": own.positions,
        }
    return record


def _mixture(outline: Old, latent: Old, units: _Units) -> Record:
    change, n = np.eye(len(latent.covariance)), len(latent.coefficients)
    change[:n, :n] = units.jacobian(n)
    memberships = {own.factor: own for own in outline.membership}
    for k, (factor, groups) in enumerate(zip(outline.layout.factors, latent.groups, strict=True)):
        membership, at = memberships.get(outline.spec.groupings[k].name), groups.positions
        outward = factor.basis * outline.units.spread
        change[at[:, :, None], at[:, None]] = _table_matrix(outward, membership)
    covariance = change @ latent.covariance @ change.T
    return _named(latent, "bound", "n_params") | {"covariance": covariance}


def _solution(layout: Old, estimate: Old, reported: Old | None) -> Record:
    def point(state: Old) -> Record:
        effects = [_by_label(factor, state.effects) for factor in layout.factors]
        return _named(state, "coefficients", "covariances") | {"effects": effects}

    record = _named(estimate, "information", covariance="marginal_cov")
    record["estimate"] = point(estimate.state)
    if estimate.discrete is not None:
        record["start"] = point(estimate.restart)
    if estimate.approximation is not None and reported is not None:
        record["reported_effects"] = point(reported.state)["effects"]
    if (grid := estimate.grid) is not None:
        record["quadrature"] = _named(grid, "root", "error") | {
            "nodes": grid.sizes[layout.factors[layout.lead].rank],
            "other_nodes": list(_pairs(grid.line_sizes)),
        }
    return record


def _names(outline: Old, has_thresholds: bool) -> list[str]:
    names = [outline.design_names[j] for j in outline.units.kept[has_thresholds:]]
    labels = outline.categories if has_thresholds else ()
    return names + [f"{low}|{high}" for low, high in pairwise(labels)]


def _fit(outline: Old, old: Old, found: Old, has_thresholds: bool, has_rows: bool) -> Record:
    estimate, units = old.estimate, _Units(outline, has_thresholds)
    if found.reported_estimate is None:
        cached = vars(estimate).get("_reported") or [None]
        found.reported_estimate = estimate if estimate.approximation is None else cached[0]
    options = {"ddf": "auto"} | vars(estimate.settings) | {"n_support": estimate.settings.sizes}
    covariance = _named(old.covariance, "kind", "matrix", "joint", "description", "notes")
    record = {
        **_named(estimate, "approximation", "converged", "history"),
        **_named(old, "scale_correction", "notes"),
        **(_named(found.likelihood, llf="value", llf_deviations="deviations") or {}),
        **units.estimates(estimate.state.coefficients, old.scale_correction),
        "names": _names(outline, has_thresholds),
        "covariance": covariance
        | {"freedom": _named(old.covariance.freedom, "method", "root", "errors")},
        "terms": [
            _term(outline, k, estimate, found, units) for k in range(len(outline.layout.factors))
        ],
        "is_abridged": bool(found.effects_posterior and found.effects_posterior.is_abridged),
        "options": options | {"n_jobs": old.n_jobs, "shows_progress": old.progress is not False},
        "statistics": _named(found, *_STATISTICS),
        "covariance_with_variances": estimate.joint_cov,
    }
    if (first := estimate.discrete) is not None:
        record["first_stage"] = _named(first, "objective", "n_params", "converged")
        record["first_stage"] |= units.estimates(first.coefficients)
    if estimate.latent is not None:
        record["mixture"] = _mixture(outline, estimate.latent, units)
    if has_rows:
        record["solution"] = _solution(outline.layout, estimate, found.reported_estimate)
    return record


def file(saved: Old) -> Record:
    """A file of format 1."""
    outline, held, found = saved.outline, saved.with_rows, saved.findings
    data, settings = {"model": model(outline)}, saved.estimate.settings
    if held is not None:
        data["rows"] = _rows(outline.layout, held, held.rows, held.predictors)
    else:
        data["summary"] = _summary(saved.without_rows)
        found.effects_posterior = saved.without_rows.posterior
    # Whether a size was given is known only of a mixture. Of the others, the default was not.
    open_sizes = settings.open_sizes
    if settings.method != "mixture":
        open_sizes = _default_sizes(settings.sizes, outline.layout)
    sizes = [
        math.isqrt(factor.n_levels) if k in open_sizes else settings.sizes[k]
        for k, factor in enumerate(outline.layout.factors)
    ]
    sample = {"n_support": sizes, "open_sizes": open_sizes, "by_bic": settings.by_bic}
    saved.progress = bool(saved.shows_progress)
    has_thresholds = len(found.column_means) < len(outline.units.kept)
    return {
        "data": data,
        "sample": _named(saved, "n_rows", "n_missing") | sample,
        "fit": _fit(outline, saved, found, has_thresholds, held is not None),
    }


def _default_sizes(sizes: Any, layout: Old) -> list[int]:
    pairs = enumerate(zip(sizes, layout.factors, strict=True))
    return [k for k, (size, factor) in pairs if size == math.isqrt(factor.n_levels)]


def prepared_of_first_release(old: Old) -> Old:
    """At 91e0cdc a model held, under other names, what it later held as `prepared`."""
    own = vars(old)
    rows = own["_problem"].rows
    outline = Old(
        **_named(old, "spec", "family", "endog_names", "categories", "design_names"),
        **_named(old, units="_units", effect_names="_effect_names", notes="_notes"),
        layout=rows.layout,
        nobs=int(rows.nobs) if rows.nobs.is_integer() else rows.nobs,
        df_model=rows.n_columns - rows.has_intercept,
    )
    return Old(
        **_named(old, "index", "input_index", "kept", problem="_problem"),
        **_named(old, is_intercept="_intercepts", exact_endog="_endog"),
        outline=outline,
    )


def pickled_data(prepared: Old) -> Record:
    outline = prepared.outline
    if prepared.problem is None:
        return {"model": model(outline), "summary": _summary(prepared)}
    predictors = of_pickle(vars(prepared.problem.family)["predictors"], {}) if outline.sides else ()
    rows = _rows(outline.layout, prepared, prepared.problem.rows, predictors)
    return {"model": model(outline), "rows": rows}


def pickled_sample(old: Old, outline: Old) -> Record:
    sizes = list(old.n_support.values())
    # At 91e0cdc, whether a size was given was not stored. A mixture may choose the default ones.
    record = {"n_support": sizes, "open_sizes": _default_sizes(sizes, outline.layout)}
    return record | _named(
        old,
        "n_rows",
        "n_missing",
        open_sizes="_open_sizes",
        by_bic="_by_bic",
        notes="_support_notes",
    )


def pickled_fit(old: Old, has_rows: bool) -> Record:
    found = Old(**old.findings)
    if has_rows:
        found.effects_posterior = None  # It can be large, and the rows give it again.
    return _fit(old.outline, old, found, old.outline.family.has_thresholds, has_rows)


def fit_of_first_release(state: Mapping[str, Any], outline: Old, notes: Any) -> Old:
    """At 91e0cdc, results held what was later their `record`. `notes` are those of the model.

    The likelihood is left to be computed again, as comparisons now need its probes one by one.
    """
    old = of_pickle(state["_fit"], {})
    estimate, correction = old.estimate, 1.0
    if estimate.approximation is None and outline.family.is_location_scale:
        n = estimate.discrete.n_params if estimate.discrete else len(estimate.state.coefficients)
        correction = outline.nobs / max(outline.nobs - n + 1, 1.0)
    cached = "random_effects_se", "residual_variance", "support_aic"
    old.findings = {name: state[name] for name in cached if name in state}
    old.outline, old.scale_correction, old.notes = outline, correction, (*notes, *old.notes)
    return old
