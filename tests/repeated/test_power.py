import pickle

import numpy as np
import pandas as pd
import pytest
from experiments import CROSSED, experiment
from scipy import stats

import cdemodels as cde


def paired(n_subjects, repeats=1):
    subject, after, _ = np.indices((n_subjects, 2, repeats)).reshape(3, -1)
    return pd.DataFrame({"subject": subject, "after": after, "arm": subject % 2})


def power_of_t(shift, df, alpha=0.05):
    critical = stats.t.isf(alpha / 2, df)
    return stats.nct.sf(critical, df, shift) + stats.nct.sf(critical, df, -shift)


def assert_within_error(row, expected, n_sim):
    assert abs(row["power"] - expected) < 3.3 * np.sqrt(expected * (1 - expected) / n_sim)
    assert row["ci_lower"] < row["power"] < row["ci_upper"] and row["n_failed"] == 0


def test_a_balanced_design_without_a_pilot_has_the_power_of_the_noncentral_t():
    designs = {n: paired(n) for n in (16, 8)}
    table = cde.power(
        "~ after + arm + (1|subject)",
        designs,
        ["after", "arm"],
        params={"Intercept": 100, "after": 10, "arm": 30},
        cov_re={"subject": 900},
        family_params={"sigma2": 100},
        reml=True,
        n_sim=3000,
    )
    for n in designs:
        assert_within_error(table.loc[n, "after"], power_of_t(10 / np.sqrt(200 / n), n - 1), 3000)
        assert_within_error(table.loc[n, "arm"], power_of_t(30 / np.sqrt(3800 / n), n - 2), 3000)
    ax = pickle.loads(pickle.dumps(table)).plot()
    assert ax.containers[0][0].get_xydata().tolist() == [
        [n, table.loc[(n, "after"), "power"]] for n in (8, 16)
    ]


def test_a_term_has_the_power_of_the_noncentral_f_in_a_planned_design():
    def design(n):
        return pd.DataFrame({"subject": np.repeat(range(n), 3), "dose": list("abc") * n})

    rng, pilot = np.random.default_rng(0), design(6)
    pilot["rt"] = np.exp(rng.normal(size=18) + rng.normal(size=6)[pilot["subject"]])
    res = cde.fit("log(rt) ~ dose + (1|subject)", pilot, reml=True)
    stated = {"params": [0, 0.5, 1.0], "cov_re": {"subject": 4.0}, "family_params": {"sigma2": 1.0}}
    table = res.power("dose", design(14), n_sim=2000, alpha=0.01, **stated)
    assert_within_error(
        table.loc["dose"], stats.ncf.sf(stats.f.isf(0.01, 2, 26), 2, 26, 14 * 0.5), 2000
    )


def test_a_planned_design_keeps_the_pilots_scaling_and_each_copy_gets_a_draw():
    rng, pilot = np.random.default_rng(1), paired(20, 2).assign(w=1)
    pilot["y"] = rng.normal(size=80) + rng.normal(size=20)[pilot["subject"]]
    res = cde.fit("y ~ scale(after) + (1|subject)", pilot, weights="w", reml=True)
    planned = paired(10).assign(after=lambda d: 3 * d["after"], w=2)
    table = res.power("scale(after)", planned, {"scale(after)": 0.1}, n_sim=1500)
    shift = 0.1 * 3 / pilot["after"].std() / np.sqrt(res.scale / 10)
    assert_within_error(table.iloc[0], power_of_t(shift, 29), 1500)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("cbind(count, 1 + hit) ~ x + (1|subject)", "binomial", {}),
        ("I(hit + (y > 0)) ~ x + (1|subject)", "ordered_probit", {}),
        ("count ~ x + offset(dose)" + CROSSED, "negative_binomial", {}),
        (
            "y ~ x + (x|subject)",
            "gaussian",
            {"reml": True, "ddf": "kenward-roger", "var_weights": "dose"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
def test_it_is_the_share_of_single_fits_that_reject(formula, family, options):
    data = experiment(slope_sd=0.5)
    res = cde.fit(formula, data, family, **options)
    shift = {"x": 2 * res.bse["x"]}
    rejections = [
        res.refit(y).pvalues["x"] < 0.05 for _, y in res.simulate(40, seed=0, params=shift).items()
    ]
    own, planned = (res.power("x", rows, shift, n_sim=60) for rows in (None, data))
    assert abs(own["power"].item() - np.mean(rejections)) < 0.25
    assert abs(own["power"].item() - planned["power"].item()) < 0.25
    assert 0.25 < own["power"].item() < 0.75


def test_it_depends_on_the_seed_alone_and_counts_what_fails():
    data = experiment(subjects=4).assign(rare=lambda d: np.isin(d.index, [0, 1, 2, 3]))
    one, two = (cde.fit("rare ~ b + (1|item)", data, "binomial", n_jobs=n) for n in (1, 2))
    with pytest.warns(cde.CDEWarning, match="count as tests that did not reject"):
        tables = [
            one.power("b", n_sim=40),
            two.power("b", n_sim=40),
            one.power("b", n_sim=40, seed=1),
        ]
    assert tables[0].equals(tables[1]) and not tables[0].equals(tables[2])
    assert 0 < tables[0]["n_failed"].item() < 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"terms": "z"}, "no coefficient or term"),
        ({"params": {"z": 1}}, "no coefficient"),
        ({"cov_re": {"subject": 1.0}}, "covariance matrix over"),
        ({"cov_re": {"subject": [[1, 2], [2, 1]]}}, "is no covariance"),
        ({"cov_re": {"subject": pd.DataFrame(np.eye(2), [*"xz"], [*"xz"])}}, "matrix over"),
        ({"cov_re": {"Residual": 1}}, "family_params"),
        ({"family_params": {"theta": 1}}, "sigma2"),
        ({"n_sim": 0}, "n_sim"),
        ({"alpha": 5}, "alpha"),
        ({"offset": "dose"}, "planned design"),
        ({"data": experiment().query("c != 'c0'")}, "c\\[T.c1\\]"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    res = cde.fit("y ~ c + x + (x|subject)", experiment())
    with pytest.raises(cde.CDEError, match=message):
        res.power(**{"terms": "x"} | arguments)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
def test_what_is_not_offered_or_not_stated_is_named():
    for options, message in [
        ({"method": "smoothed"}, "pooled"),
        ({"cov_type": "cluster"}, "cluster"),
    ]:
        with pytest.raises(cde.OptionError, match=message):
            cde.fit("y ~ x + (1|item)", experiment(), **options).power("x")
    with pytest.raises(cde.OptionError, match="scale of the link"):
        cde.fit("count ~ x + (1|item)", experiment(), "poisson").power("x", params={"x": 50})
    stated = {
        "params": {"Intercept": 0, "after": 1},
        "cov_re": {"subject": 1},
        "family_params": {"sigma2": 1},
    }
    for name, lacking in [
        ("params", "Intercept"),
        ("cov_re", "subject"),
        ("family_params", "sigma2"),
    ]:
        with pytest.raises(cde.OptionError, match=f"{name} must also give '{lacking}'"):
            cde.power("~ after + (1|subject)", paired(5), "after", **stated | {name: {}})
