"""What `get_margeff` can move: a number, or one column of a categorical variable."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import warn
from cdemodels.estimation import tuning
from cdemodels.formula.columns.coding import Operand
from cdemodels.formula.syntax.expression import Expression
from cdemodels.results.contrasts.fitted_grid import Block, FittedGrid
from cdemodels.results.contrasts.formulas import Values, columns_at, parts_of
from cdemodels.tables.dtypes import is_number

Blocks = dict[Block, Array]
# Columns are differentiated over this share of a number's range. If their slope on one side is this
# many times that on the other, they jump there, which is no part of the slope.
_STEP, _JUMP = 1e-5, 10.0


@dataclass
class Number:
    """A column of one expression; or, with `readers`, a variable that moves all of those.

    `related` are expressions of 0 and 1 that read the same variables, as in ``dummy(f)``.
    """

    grid: FittedGrid
    name: str
    part: Expression
    position: int = 0
    readers: tuple[Expression, ...] = ()
    related: tuple[Expression, ...] = ()

    def __post_init__(self) -> None:
        self.low, self.high, whole = self.x.min(), self.x.max(), np.rint(self.x)
        is_whole = np.abs(self.x - whole).max() <= tuning.ALIASED
        self.is_dummy = bool(is_whole and np.isin(whole, (0, 1)).all())
        self.is_count = bool(is_whole and not self.is_dummy and whole.min() >= 0)
        # Dummies that are never on together with this one are off on both sides of its change.
        self._can_stay = {part: whole @ self.grid.values[part] > 0.5 for part in self.related}

    @property
    def x(self) -> Array:
        if self.readers:
            return self.grid.column(self.name).to_numpy(float)
        return self.grid.values[self.part][:, self.position]

    @property
    def unit(self) -> Array | float:
        """The scale of a numerical step. It is small near zero, as x may be under a log."""
        width = self.high - self.low
        return np.minimum(width, self.x.clip(self.low)) if self.readers and self.low > 0 else width

    def _values(self, x: Array | float, start: Values | None = None) -> Values:
        x = np.broadcast_to(x, len(self.grid.weights))
        if self.readers:
            return self.grid.with_variable(self.name, x, self.readers)
        own = (start or self.grid.values)[self.part].copy()
        own[:, self.position] = x
        return {self.part: own}

    def at(self, x: Array | float) -> Blocks:
        return self.grid.blocks_at(self._values(x))

    def hold(self, x: float) -> None:
        self.grid.values |= self._values(x)
        if self.readers or self.part.source is None:
            name = self.name if self.readers else self.part.variables[0]
            self.grid.columns[name] = np.full(len(self.grid.weights), x)

    def around(self, distance: Array | float) -> tuple[Array, Array]:
        """A variable stays within its range, outside which the formula need not be defined."""
        x = self.x
        if not self.readers:
            return x - distance, x + distance
        below = np.maximum(x - distance, x.clip(None, self.low))
        return below, np.minimum(x + distance, x.clip(self.high))

    def off_and_on(self) -> tuple[Blocks, Blocks]:
        others = {part: self.grid.values[part] * can for part, can in self._can_stay.items()}
        off, on = (others | self._values(x, others) for x in (0.0, 1.0))
        return self.grid.blocks_at(off), self.grid.blocks_at(on)

    def derivative(self) -> Blocks:
        x, (below, above) = self.x, self.around(_STEP * self.unit)
        lower, middle, upper, found = self.at(below), self.at(x), self.at(above), {}
        is_inside = ((below < x) & (x < above))[:, None]
        for block in middle:
            fall, rise = middle[block] - lower[block], upper[block] - middle[block]
            fall = np.where(is_inside & (np.abs(fall) > _JUMP * np.abs(rise)), rise, fall)
            rise = np.where(is_inside & (np.abs(rise) > _JUMP * np.abs(fall)), fall, rise)
            found[block] = (fall + rise) / (above - below)[:, None]
        return found


@dataclass
class Category:
    """A column of a categorical expression. `readers` are the others that read its variable."""

    grid: FittedGrid
    name: str
    operand: Operand
    position: int
    readers: tuple[Expression, ...]
    is_count = False
    unit = 1.0

    @cached_property
    def _coding(self) -> Array:
        """A row for each category."""
        part = self.operand.expression
        return columns_at((self.operand,), {part: np.eye(len(self.grid.categories[part]))})

    @cached_property
    def is_dummy(self) -> bool:
        """Whether each column marks one category, and no two the same."""
        coding = self._coding
        is_marked = np.isin(coding, (0, 1)).all() and (coding.sum(axis=0) == 1).all()
        return bool(is_marked and coding.sum(axis=1).max() == 1)

    @cached_property
    def _direction(self) -> Array:
        """The change in the categories' shares that raises this column alone, by one."""
        coding = self._coding
        if self.is_dummy:
            is_reference = ~coding.any(axis=1)
            return coding[:, self.position] - is_reference / max(is_reference.sum(), 1)
        return np.linalg.pinv(np.column_stack([coding, np.ones(len(coding))]))[self.position]

    @property
    def x(self) -> Array:
        return self.grid.values[self.operand.expression] @ self._coding[:, self.position]

    def _values(self, category: int) -> Values:
        part, known = self.operand.expression, self.grid.categories[self.operand.expression]
        column = [known[category]] * len(self.grid.weights) * bool(self.readers)
        found = self.grid.with_variable(part.variables[0], column, self.readers)
        return found | {part: np.eye(1, len(known), category)}

    def hold(self, x: float) -> None:
        part = self.operand.expression
        if self.is_dummy and x == 1:
            self.grid.values |= self._values(int(self._coding[:, self.position].argmax()))
        else:
            self.grid.values[part] = self.grid.values[part] + np.outer(x - self.x, self._direction)

    def off_and_on(self) -> tuple[Blocks, Blocks]:
        """The reference category, which is the first if all have a column, and this one."""
        both = self._coding.sum(axis=1).argmin(), self._coding[:, self.position].argmax()
        off, on = (self.grid.blocks_at(self._values(int(category))) for category in both)
        return off, on

    def derivative(self) -> Blocks:
        found: Blocks = {}
        for category in np.flatnonzero(self._direction).tolist():
            for block, own in self.grid.blocks_at(self._values(category)).items():
                found[block] = found.get(block, 0.0) + self._direction[category] * own
        return found


def movements(grid: FittedGrid) -> dict[str, Number | Category]:
    """By name, for the variables of the main formula, and then of those that move the mean."""
    found: dict[str, Number | Category] = {}
    for movement in _movements(grid):
        found.setdefault(movement.name, movement)
    return found


def _movements(grid: FittedGrid) -> Iterator[Number | Category]:
    fixed = [block for block in grid.blocks if block.span is not None and not block.is_random]
    operands: dict[Expression, Operand] = {}
    for block in sorted(fixed, key=lambda own: (own.predictor > 0, len(own.group))):
        for operand in block.group if grid.has_coefficient(block).any() else ():
            operands.setdefault(operand.expression, operand)
    dropped = {
        name
        for block in fixed
        if len(block.group) == 1 and operands.get(block.group[0].expression) is block.group[0]
        for name, has in zip(block.group[0].names, grid.has_coefficient(block), strict=True)
        if not has
    }
    labels: set[str] = set()
    in_use = parts_of(block.group for block in grid.blocks)
    steps = {part for part in in_use if _is_step(grid, part)}
    for part in (part for part in parts_of(block.group for block in fixed) if part in operands):
        named = [(j, name) for j, name in enumerate(operands[part].names) if name not in dropped]
        sharing = [own for own in in_use if own != part and {*own.variables} & {*part.variables}]
        if part in grid.categories:
            is_column = part.source is None or part.labelled is not None
            if not (is_column and part.variables[0] in labels):
                readers = tuple(own for own in sharing if is_column and _is_known(grid, own))
                yield from (Category(grid, name, operands[part], j, readers) for j, name in named)
            labels |= set(part.variables * is_column)
            continue
        if part.variables and set(part.variables) <= labels:
            continue  # Such as dummy(f), which moves with the categories of f.
        if part in steps:
            related = (part, *(own for own in sharing if own in steps))
            yield from (Number(grid, name, part, j, (), related) for j, name in named)
            continue
        numeric = [part, *(own for own in sharing if own not in {*grid.categories, *steps})]
        is_alone = len(numeric) == len(operands[part].names) == 1 and bool(part.variables)
        is_known = bool(part.variables) and all(_is_known(grid, own) for own in numeric)
        variables = [name for name in part.variables if is_known and is_number(grid.column(name))]
        if variables and not is_alone:
            for name in (name for name in variables if name not in labels):
                readers = tuple(own for own in numeric if name in own.variables)
                yield Number(grid, name, part, 0, readers)
            continue
        if not (is_alone or is_known):
            warn(
                f"The columns of {part.name} are moved one at a time, as the fit no longer has the "
                "data behind them. For the effects of its variables, fit the model again."
            )
        yield from (Number(grid, name, part, j) for j, name in named)


def _is_step(grid: FittedGrid, part: Expression) -> bool:
    """Whether it turns other values into 0 and 1, as ``I(x > 0)`` does. It then has no slope."""
    values = grid.values[part]
    is_computed = part.source and part not in grid.categories
    if not is_computed or np.abs(values * (1 - values)).max() > tuning.ALIASED:
        return False
    described = grid.specs[part].described
    ranges = {(described[v].low, described[v].high) for v in part.variables if v in described}
    return bool(ranges - {(0, 1)})


def _is_known(grid: FittedGrid, part: Expression) -> bool:
    return grid.columns.keys() >= set(part.variables)
