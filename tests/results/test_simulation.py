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


def test_a_planned_design_has_its_own_levels_and_the_chosen_coefficients(slope_fit):
    plan = pd.DataFrame({"Subject": np.repeat(np.arange(3000), 2), "Days": [0, 8] * 3000})
    draws = slope_fit.simulate(data=plan, params={"Days": -5.0}, seed=0)[0].to_numpy()
    z, pairs = np.array([[1, 0], [1, 8]]), draws.reshape(-1, 2)
    expected = z @ slope_fit.cov_re["Subject"].to_numpy() @ z.T + slope_fit.scale * np.eye(2)
    assert_allclose(np.cov(pairs.T), expected, rtol=0.15)
    assert_allclose(pairs.mean(axis=0), z @ [slope_fit.params.iloc[0], -5], atol=3)


@pytest.mark.parametrize("effects", ["new", "fitted"])
def test_params_shift_the_same_draws_with_or_without_data(linear_fit, survey, effects):
    chosen = linear_fit.params + np.eye(5)[1]
    for data in (None, survey):
        base, moved = (
            linear_fit.simulate(1, effects, 0, data=data, params=p)[0] for p in (None, list(chosen))
        )
        assert_allclose(moved - base, survey["x"], atol=1e-9)
    own, given = (linear_fit.simulate(1, effects, 0, data=d).mean() for d in (None, survey))
    assert abs(own - given).item() < 0.15


def test_fitted_effects_stay_and_unseen_levels_are_drawn(slope_fit):
    plan = pd.DataFrame({"Subject": [308, 1], "Days": 9})
    draws = slope_fit.simulate(400, "fitted", 0, data=plan)
    assert_allclose(draws.mean(axis=1), slope_fit.predict(plan), atol=12)
    assert draws.loc[0].std() < 30 < 55 < draws.loc[1].std()


def test_planned_rows_keep_labels_gaps_and_trials(survey, ordinal_fit):
    plan = survey.head(50).assign(x=lambda d: d["x"].where(d["x"] > 0))
    draws = ordinal_fit.simulate(data=plan, params={"3|5": 50.0}, seed=0)[0]
    assert draws.isna().equals(plan["x"].isna()) and set(draws.dropna()) == {1.0, 2.5, 3.0}
    res = cde.fit("cbind(wins, losses) ~ x + (1|user)", survey, "binomial")
    sure = {"params": {"Intercept": 50.0}, "seed": 0}
    assert (res.simulate(data=survey, **sure)[0] == 6).all()
    assert (res.simulate(data=survey[["x", "user"]], trials=20, **sure)[0] == 20).all()
    with pytest.raises(cde.DataError, match="pass trials="):
        res.simulate(data=survey[["x", "user"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"X": 1}}, "Did you mean 'x'"),
        ({"params": [1, 2]}, "all in a list"),
        ({"params": {"x": np.nan}}, "finite numbers"),
        ({"params": {"3|5": -9}}, "must increase"),
        ({"offset": 1.0}, "describe new rows"),
    ],
)
def test_bad_plans_name_the_cause(ordinal_fit, options, message):
    with pytest.raises(cde.OptionError, match=message):
        ordinal_fit.simulate(**options)
