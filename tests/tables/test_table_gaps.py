"""Which rows a gap or an infinity takes out."""

import numpy as np
import pytest

from cdemodels.errors import CDEWarning, DataError, OptionError
from cdemodels.formula import build_design


def test_gaps_in_unused_columns_do_not_matter(frame):
    design = build_design("y ~ x + z - z", frame.assign(z=np.nan, arm=[[]] * 60), missing="raise")
    assert (design.kept, design.n_missing) == (None, 0)


def test_gaps_in_weights_and_offsets_drop_the_row(frame, assert_same):
    weights, offset = frame.z.where(frame.index != 0), frame.x.where(frame.index != 1)
    design = build_design("y ~ scale(x) + (1|a)", frame, weights=weights, offset=offset.to_numpy())
    assert design.n_missing == 2
    assert_same(design, build_design("y ~ scale(x) + (1|a)", frame[2:], weights="z", offset="x"))


def test_missing_raise(frame):
    frame.loc[[4, 9], "b"] = None
    with pytest.raises(DataError, match=r"'b' in 2 of the rows, first in row 4.*missing='drop'"):
        build_design("y ~ (1|b)", frame, missing="raise")
    with pytest.raises(OptionError, match="Did you mean 'drop'"):
        build_design("y ~ x", frame, missing="dorp")


@pytest.mark.parametrize("by_weight", [False, True])
def test_categories_and_levels_of_rows_left_out_vanish(frame, assert_same, by_weight):
    stays = (frame.arm != "high") & (frame.a != 7)
    data = frame.astype({"arm": "category"}).assign(w=stays * 1.0 if by_weight else 1.0)
    data["y"] = data.y.where(stays)
    design = build_design("y ~ arm + (1|a)", data, weights="w")
    assert_same(design, build_design("y ~ arm + (1|a)", frame[stays], weights=1))
    assert design.n_missing == (0 if by_weight else (~stays).sum())


def test_one_category_is_dropped_by_name(frame):
    with pytest.warns(CDEWarning, match="'sex' is constant, with only the category 'F'"):
        assert build_design("y ~ sex + x", frame[frame.sex == "F"]).names == ("Intercept", "x")


@pytest.mark.parametrize("formula", ["z ~ x", "y ~ z", "y ~ I(1/z)", "y ~ (1|z)", "y ~ offset(z)"])
def test_infinities_are_errors(frame, formula):
    frame.loc[5, "z"] = -np.inf
    with pytest.raises(DataError, match="'z' has an infinite value: -inf in row 5"):
        build_design(formula, frame)
