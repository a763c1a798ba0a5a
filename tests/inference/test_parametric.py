import numpy as np
import pytest
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose

import cdemodels as cde


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(100 * y) ~ b + x + offset(dose) + (x|subject) + (1|item)", "gaussian"),
        ("y ~ x", "gaussian"),
        ("cbind(count, w) ~ b + x" + CROSSED, "binomial"),
        ("I(hit + (y > 0)) ~ x + (1|subject)", "ordered_probit"),
    ],
)
def test_it_is_near_the_marginal_covariance_and_draws_each_copy_of_a_row(formula, family):
    data = experiment(subjects=24, items=16, slope_sd=1.0).assign(w=lambda d: 2 + d["item"] % 3)
    res = cde.fit(formula, data, family, weights="w")
    drawn = res.get_robustcov_results("parametric", n_boot=100)
    assert_allclose(drawn.bse, res.bse, rtol=0.25)
    assert drawn.params.equals(res.params) and "parametric bootstrap (100)" in str(drawn.summary())


def test_it_is_seeded_the_same_on_any_backend_and_keeps_the_t_tests():
    import joblib

    res = fitted("balanced", reml=True)
    first = res.model.fit(reml=True, cov_type="parametric", cov_kwds={"n_boot": 8})
    with joblib.parallel_config(backend="threading"):
        second = res.get_robustcov_results("parametric", n_boot=8, n_jobs=2)
    assert first.bse.equals(second.bse) and first.ddf.equals(res.ddf)
    assert not first.bse.equals(res.get_robustcov_results("parametric", n_boot=8, seed=1).bse)


def test_draws_without_a_finite_fit_are_counted():
    data = experiment(subjects=4).assign(rare=lambda d: np.isin(d.index, [0, 1, 2, 3]))
    res = cde.fit("rare ~ b + (1|item)", data, "binomial")
    with pytest.warns(cde.CDEWarning, match="of 30 simulated data sets had no finite"):
        assert res.get_robustcov_results("parametric", n_boot=30).bse.max() < 5


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
def test_what_cannot_be_drawn_is_refused():
    for options, message in [({"method": "smoothed"}, "pooled"), ({"weights": "dose"}, "whole")]:
        with pytest.raises(cde.OptionError, match=message):
            cde.fit("y ~ x" + CROSSED, experiment(), cov_type="parametric", **options)
