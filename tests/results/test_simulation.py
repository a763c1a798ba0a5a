import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdemodels as cde


def test_fitted_effects_leave_only_the_noise(linear_fit, survey):
    draws = linear_fit.simulate(50, effects="fitted", seed=0)
    assert draws.index.equals(survey.index)
    noise = draws.sub(linear_fit.fittedvalues, axis=0).to_numpy()
    assert noise.mean() == pytest.approx(0, abs=0.02)
    assert noise.var() == pytest.approx(linear_fit.scale, rel=0.03)


def test_new_slopes_give_the_marginal_covariance(slope_fit):
    draws = slope_fit.simulate(400, seed=0).to_numpy()
    by_subject = draws.T.reshape(-1, 10)
    z = np.column_stack([np.ones(10), np.arange(10)])
    expected = z @ slope_fit.cov_re["Subject"].to_numpy() @ z.T + slope_fit.scale * np.eye(10)
    assert_allclose(np.cov(by_subject.T), expected, rtol=0.15)
    assert_allclose(by_subject.mean(axis=0), z @ slope_fit.params, rtol=0.01)


def test_a_discrete_fit_draws_from_its_support():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(40), 5)
    data = pd.DataFrame({"y": 10.0 * (level < 10) + rng.normal(0, 0.01, 200), "g": level})
    res = cde.fit("y ~ (1|g)", data, n_support=2, method="discrete")
    draws = res.simulate(100, seed=0).round().to_numpy()
    assert set(draws.ravel()) == {0, 10}
    assert (draws == 10).mean() == pytest.approx(0.25, abs=0.03)


def test_draws_have_the_responses_labels(ordinal_fit, binary_fit, survey):
    assert set(ordinal_fit.simulate(seed=0)[0]) == {1, 2.5, 3, 5}
    assert set(binary_fit.simulate(seed=0)[0]) == {"yes", "no"}
    trials = cde.fit("cbind(wins, losses) ~ x + (1|user)", survey, family="binomial")
    assert set(trials.simulate(seed=0)[0]) == set(range(7))


def test_the_seed_repeats_the_draws(linear_fit):
    assert linear_fit.simulate(2, seed=1).equals(linear_fit.simulate(2, seed=1))
    assert not linear_fit.simulate(2, seed=1).equals(linear_fit.simulate(2, seed=2))


@pytest.mark.parametrize("options", [{"n_sim": 0}, {"effects": True}, {"seed": "one"}])
def test_bad_options_are_named(linear_fit, options):
    with pytest.raises(cde.CDEError, match=next(iter(options))):
        linear_fit.simulate(**options)
