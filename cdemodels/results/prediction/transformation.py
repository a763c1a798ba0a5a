"""Undo a transformation on the left of the formula, such as ``log(rt)``."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, OptionError, check_flag, warn
from cdemodels.families import latent
from cdemodels.formula import Spec
from cdemodels.formula.evaluation import bases
from cdemodels.formula.evaluation.evaluate import Learnt
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.evaluation.r_semantics import CALLED, HELPERS, compile_source
from cdemodels.formula.evaluation.safety import Untrusted, check_safe
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.syntax.expression import Expression
from cdemodels.formula.syntax.tokens import span, tokenize
from cdemodels.results.records import Outline
from cdemodels.tables.table import Table
from cdemodels.tables.whole import alone

# Each function's inverse, and the least and the greatest value that the function takes.
_INVERSES: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    "log": (np.exp, -np.inf, np.inf),
    "exp": (np.log, 0.0, np.inf),
    "logit": (lambda x: latent.tails("logit", x)[0], -np.inf, np.inf),
    "arcsin": (np.sin, -np.pi / 2, np.pi / 2),
    "arcsinh": (np.sinh, -np.inf, np.inf),
    "arctanh": (np.tanh, -np.inf, np.inf),
}
# Other functions of NumPy, in terms of those and of arithmetic.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "positive": lambda y: y,
    "negative": lambda y: -1.0 * y,
    "sqrt": lambda y: y**0.5,
    "reciprocal": lambda y: y**-1.0,
    "log1p": lambda y: np.log(y + 1),
    "log2": lambda y: np.log(y) / math.log(2),
    "log10": lambda y: np.log(y) / math.log(10),
    "subtract": lambda a, b: a + -1.0 * b,
}


@dataclass(frozen=True, eq=False)
class Transformation(np.lib.mixins.NDArrayOperatorsMixin):
    """``shift + factor * function(inner)``, where the innermost is the response's own column.

    The formula is run on one of these in place of that column, and so records its own steps.
    `function` is a key of `_INVERSES`, or an exponent.
    """

    inner: Transformation | None = None
    function: str | float = 1.0
    shift: float = 0.0
    factor: float = 1.0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, (first, last) = ufunc.__name__, (given[0], given[-1])
        other = last if first is self else first
        if name in _REWRITTEN:
            return _REWRITTEN[name](*given)
        if name in _INVERSES:
            return Transformation(self, name)
        if isinstance(other, Transformation):
            if name == "divide" and last.inner is self.inner and last.function == self.function:
                ratio = self.factor / last.factor  # As in the odds, p / (1 - p).
                return ratio + (self.shift - ratio * last.shift) * last**-1.0
        elif name == "add":
            return replace(self, shift=self.shift + float(other))
        elif name == "multiply" and other != 0:
            return replace(self, shift=self.shift * other, factor=self.factor * float(other))
        elif name == "divide":
            return self * (1 / other) if first is self else other * self**-1.0
        elif name == "power" and first is self and other % 2 != 0:
            return Transformation(self, float(other))
        return NotImplemented

    @property
    def is_linear(self) -> bool:
        return self.inner is None

    @property
    def gives_ratios(self) -> bool:
        """Whether a difference on this scale is a ratio on the response's own."""
        inner = self.inner
        return self.function == "log" and inner is not None and inner.is_linear and not inner.shift

    @property
    def has_pole(self) -> bool:
        """Whether a normal distribution on this scale may have no mean on the response's own."""
        function = self.function
        is_infinite = function == "exp" if isinstance(function, str) else function < 0
        return is_infinite or (self.inner is not None and self.inner.has_pole)

    def undo(self, values: Array, typical: float, warns: bool = False) -> Array:
        """A value that no response has goes to the nearest end of the response's range.

        A reciprocal has two branches, of which `typical`, a value on this scale, picks one.
        """
        values = (np.append(values, typical) - self.shift) / self.factor
        if self.inner is None:
            return values[:-1]
        if isinstance(self.function, str):
            inverse, low, high = _INVERSES[self.function]
        else:
            inverse, low, high = _root(self.function, values[-1])
        if warns and (n_outside := int(((values < low) | (values > high)).sum())):
            warn(
                f"{n_outside:,} values lie outside the range of the response's transformation, and "
                "are put at the nearest end of it. A log has no such limit."
            )
        with np.errstate(all="ignore"):
            values = inverse(values.clip(low, high))
        return self.inner.undo(values[:-1], values[-1], warns)


def _root(power: float, typical: float) -> tuple[Callable[[Array], Array], float, float]:
    """As `_INVERSES`, for a power."""
    if power % 2 == 1 and power > 0:
        return lambda x: np.sign(x) * np.abs(x) ** (1 / power), -np.inf, np.inf
    if power % 2 == 1 and typical < 0:
        return lambda x: -(np.abs(x) ** (1 / power)), -np.inf, 0.0
    return lambda x: np.abs(x) ** (1 / power), 0.0, np.inf


def _expression(outline: Outline) -> Expression | None:
    """The left of the formula, if it is more than a column."""
    spec, name = outline.spec, str(outline.endog_names)
    if spec.formula is None or name.isidentifier() or name.startswith("cbind("):
        return None
    if known := [own for own in spec.learnt if own.name == name]:
        return known[0]
    # Files of format 1 lack it. There, whatever is not a function or a known name is a column.
    left = span(tuple(takewhile(lambda token: not token.is_symbol("~"), tokenize(spec.formula))))
    if left.kind in ("word", "quoted"):
        return None
    context = spec.context.restore()
    words = {
        word.strip("`") for word in re.findall(r"`[^`]+`|[^\W\d][\w.]*(?![\w.]|\s*\()", left.text)
    }
    columns = dict.fromkeys(words - {*context, *built_in_names()}, (1.0,))
    try:
        found = Scope(Table(columns), context).read(left)
    except CDEError:
        return Expression(name, "")
    return None if found.source is None else found


def _traced(spec: Spec, expression: Expression) -> Any:
    """Run the expression on a `Transformation`, with its stored state. None if that fails."""
    context, state = spec.context.restore(), spec.learnt.get(expression, Learnt())
    if isinstance(context, Untrusted):
        check_safe(expression, context)

    def call(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if number in state.summaries:
            return state.summaries[number]
        if function not in (bases.scale, bases.center):
            return function(*args, **kwargs)
        memory = bases.Memory(state.states[number], None, alone)
        at_zero, at_one = function(memory, np.array([0.0, 1.0]), *args[1:], **kwargs)
        return at_zero + (at_one - at_zero) * args[0]

    names: dict[str, Any] = {**HELPERS, "_cde_call": call}
    for identifier, name in expression.names:
        built_in = built_in_names().get(name)
        own = context.get(name, built_in)
        names[CALLED + identifier] = own if callable(own) else built_in
        names[identifier] = Transformation() if name in expression.variables else own
    try:
        return eval(compile_source(str(expression.source), expression.names), names)
    except Exception:  # The caller's own function may fail in any way on what is not a column.
        return None


def transformation_of(outline: Outline, back_transform: bool) -> Transformation | None:
    """What is to be undone, if that was asked for and the response is more than a column."""
    expression = _expression(outline)
    if not check_flag("back_transform", back_transform) or expression is None:
        return None
    found = None
    if len(expression.variables) == 1 and outline.categories is None:
        found = _traced(outline.spec, expression)
    if not isinstance(found, Transformation):
        raise OptionError(
            f"back_transform=True cannot undo {expression.name}. It undoes logs, roots, "
            "reciprocals, the logit, scale() and arithmetic with constants, of one column of "
            "numbers. Leave it out, and convert the results yourself."
        )
    return found


def scale_label(outline: Outline, is_undone: bool) -> str | None:
    """What marks an output as being on the scale of a transformed response."""
    is_transformed = _expression(outline) is not None and outline.categories is None
    return outline.endog_names if is_transformed and not is_undone else None


def response_name(outline: Outline, is_undone: bool) -> str:
    expression = _expression(outline)
    return expression.variables[0] if expression and is_undone else str(outline.endog_names)
