"""Mixtures whose levels vary within their groups, against slow literal versions."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from literal_mixture import grouped, hessian, jacobian, log_density
from samples import draw
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax, xlogy

import cdemodels as cde
from cdemodels.estimation.mixture import candidates

ONE, TWO = "y ~ x + trait + (1|a)", "y ~ x + trait + (1|a) + (1|b)"


def overlapping(family, n=1200, levels=(80, 30), seed=0, gap=1.2, sd=(0.3, 0.0), slope_sd=0.0):
    """a has two groups, and b is a continuum. `sd` has the SDs within them."""
    data, rng = grouped("gaussian", n, levels, seed=seed), np.random.default_rng(seed)
    side = data.groupby("a")["side"].first().to_numpy()
    u = rng.normal(gap * np.sign(side + rng.logistic(size=levels[0])), sd[0])
    slopes, v = 0.5 + rng.normal(0, slope_sd, levels[0]), rng.normal(0, sd[1], levels[1])
    eta = slopes[data["a"]] * data["x"] + 0.3 * data["trait"] + u[data["a"]] + v[data["b"]]
    return data.assign(y=draw(rng, family, 0.3 + eta.to_numpy()))


def mixture(formula, data, family="gaussian", n_support=2, within_variance=True, **options):
    options |= {"method": "mixture", "within_variance": within_variance}
    return cde.fit(formula, data, family, n_support, **options)


@pytest.fixture
def plain_errors(monkeypatch):
    """Standard errors from the chosen fit's information alone."""
    monkeypatch.setattr(candidates, "corrected_covariance", lambda _, covariance: covariance)
    monkeypatch.setattr(candidates, "_plausible_others", lambda *_: [])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial", "ordered_logit"])
def test_one_group_each_is_the_normal_mixed_model(family):
    data = overlapping(family, n=500, gap=0.0, sd=(0.6, 0.4))
    res, normal = mixture(TWO, data, family, 1), cde.fit(TWO, data, family)
    assert (res.llf, res.n_params, res.method) == (normal.llf, normal.n_params, "mixture")
    assert res.params.equals(normal.params) and res.bse.equals(normal.bse)
    assert res.cov_within["a"].equals(normal.cov_re["a"]) and not normal.cov_within


def literal_em(y, x, z, codes, points):
    """EM for gaussian rows with each level's group and effects missing, by dense algebra.

    The points take over the first columns of x, which are z. Returns their mean and the other
    coefficients, the points, the shares, the covariance within groups, and the log-likelihood.
    """
    x, rows = x[:, z.shape[1] :], [np.flatnonzero(codes == level) for level in np.unique(codes)]
    beta, scale, within = np.zeros(x.shape[1]), 1.0, np.eye(z.shape[1]) / 4
    shares, llf = np.full(len(points), 1 / len(points)), -np.inf
    while True:
        heights, means, variances = [], [], []
        for own in rows:
            covariance = z[own] @ within @ z[own].T + scale * np.eye(len(own))
            gaps, inverse = y[own] - x[own] @ beta - points @ z[own].T, np.linalg.inv(covariance)
            logdet = np.linalg.slogdet(2 * np.pi * covariance)[1]
            heights.append(np.log(shares) - (((gaps @ inverse) * gaps).sum(axis=1) + logdet) / 2)
            gain = inverse @ z[own] @ within
            means.append(points + gaps @ gain)
            variances.append(within - within @ z[own].T @ gain)
        before, llf, masses = llf, logsumexp(heights, axis=1).sum(), softmax(heights, axis=1)
        if llf - before < 1e-9:
            break
        means, variances, shares = np.array(means), np.array(variances), masses.mean(axis=0)
        points = np.einsum("lg,lga->ga", masses, means) / masses.sum(axis=0)[:, None]
        within = np.einsum("lg,lga,lgb->ab", masses, means - points, means - points) / len(rows)
        within += variances.mean(axis=0)
        by_group = np.einsum("iga,ia->ig", means[codes], z)
        beta = np.linalg.lstsq(x, y - (masses[codes] * by_group).sum(axis=1), rcond=None)[0]
        squares = (masses[codes] * ((y - x @ beta)[:, None] - by_group) ** 2).sum()
        scale = (squares + np.einsum("ia,iab,ib->", z, variances[codes], z)) / len(y)
    mean = shares @ points
    return np.append(mean, beta), points - mean, shares, within, llf


@pytest.mark.parametrize("width", [1, 2])
def test_one_gaussian_factor_equals_a_literal_em(width):
    data = overlapping("gaussian", n=600, levels=(40, 5), sd=(0.45, 0), slope_sd=0.5 * (width - 1))
    res = mixture(ONE.replace("1|", "1 + x|") if width == 2 else ONE, data)
    x, start = res.model.exog, np.array([[-1.0, 0.5], [1.0, 0.5]])[:, :width]
    found = literal_em(data["y"].to_numpy(), x, x[:, :width], data["a"].to_numpy(), start)
    params, points, shares, within, llf = found
    assert res.llf == pytest.approx(llf, abs=1e-6) and not any("bound" in n for n in res.notes)
    np.testing.assert_allclose(res.params, params, atol=2e-4)
    np.testing.assert_allclose(res.support["a"], np.column_stack([points, shares]), atol=2e-4)
    np.testing.assert_allclose(res.cov_within["a"], within, atol=2e-4)
    np.testing.assert_allclose(res.cov_re["a"], within + (points.T * shares) @ points, atol=5e-4)


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "negative_binomial", "gamma", "ordered_probit"]
)
def test_other_families_reach_the_maximum_of_the_integrated_likelihood(family, plain_errors):
    data = overlapping(family, n=800, levels=(40, 5), gap=1.6, sd=(0.45, 0), seed=1)
    data = data.assign(w=1 + data.index % 2, o=0.1 * (data.index % 3))
    res = mixture(ONE, data, family, weights="w", offset="o")
    n_nodes = 301 if family in ("poisson", "gamma") else 91
    x, p, grid = res.model.exog, res.model.exog.shape[1], np.linspace(-4.5, 4.5, n_nodes)
    by_level = np.eye(40)[data["a"]] * data[["w"]].to_numpy()

    def loglik(vector):
        *values, low, odds, sd = vector[p:]
        shares = softmax([0, odds])
        density = shares @ stats.norm.pdf(grid, [[low], [-low * shares[0] / shares[1]]], sd)
        eta = x @ vector[:p] + res.model.offset + grid[:, None]
        heights = log_density(family, res.model.endog, eta, np.array(values)) @ by_level
        return logsumexp(heights, axis=0, b=density[:, None] * (grid[1] - grid[0])).sum()

    (low, share), _ = res.support["a"].to_numpy()
    own = [low, np.log(1 / share - 1), res.cov_within["a"].iloc[0, 0] ** 0.5]
    fitted = np.concatenate([res.params.to_numpy()[:p], res.family_values, own])
    assert res.llf == pytest.approx(loglik(fitted), abs=2e-3) and res.n_params == len(fitted)
    covariance = np.linalg.inv(-hessian(loglik, fitted, 1e-3))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ jacobian(lambda v: np.array([loglik(v)]), fitted)[0]
    np.testing.assert_allclose(step / errors, 0, atol=0.05)
    np.testing.assert_allclose(res.bse, errors[: len(res.params)], rtol=0.02)


def crossed_bound(data, vector):
    """The mean-field bound of gaussian rows, with two groups of a and a continuum of b.

    Also returns each factor's posterior means and variances.
    """
    *beta, log_scale, low, sd_a, sd_b, odds, slope = vector
    codes, scale = data[["a", "b"]].to_numpy().T, np.exp(log_scale)
    side = data.groupby("a")["side"].first().to_numpy()
    log_priors = [log_softmax([0 * side, odds + slope * side], axis=0), np.zeros((1, 1))]
    shares = np.exp(log_priors[0]).mean(axis=1)
    points, sds = (
        [np.array([[low], [-low * shares[0] / shares[1]]]), np.zeros((1, 1))],
        (sd_a, sd_b),
    )
    left = (data["y"] - beta[0] - data[["x", "trait"]] @ beta[1:]).to_numpy()
    means, variances, costs = [np.zeros(own.max() + 1) for own in codes], [0, 0], [0, 0]
    for _ in range(1000):
        before = means[1]
        for k, own in enumerate(codes):
            noise, within = scale / np.bincount(own), sds[k] ** 2
            seen = np.bincount(own, left - means[1 - k][codes[1 - k]]) / np.bincount(own)
            masses = softmax(log_priors[k] - (seen - points[k]) ** 2 / (noise + within) / 2, axis=0)
            shifts = (seen - points[k]) * within / (noise + within)
            inside = noise * within / (noise + within)
            means[k] = (masses * (points[k] + shifts)).sum(axis=0)
            variances[k] = (masses * (points[k] + shifts - means[k]) ** 2).sum(axis=0) + inside
            divergence = ((shifts**2 + inside) / within - 1 - np.log(inside / within)) / 2
            costs[k] = (xlogy(masses, masses) + masses * (divergence - log_priors[k])).sum()
        if np.abs(means[1] - before).max() < 1e-11:
            break
    squares = (left - means[0][codes[0]] - means[1][codes[1]]) ** 2
    squares += variances[0][codes[0]] + variances[1][codes[1]]
    return -(squares / scale + np.log(2 * np.pi * scale)).sum() / 2 - sum(costs), means, variances


def test_a_crossed_fit_and_its_predictions_follow_from_the_literal_bound(plain_errors):
    data = overlapping("gaussian", n=700, levels=(90, 60), gap=1.6, sd=(0.45, 0.5))
    res = mixture(TWO, data, n_support=(2, 1), membership={"a": "~ side"})
    sds = [res.cov_within[name].iloc[0, 0] ** 0.5 for name in "ab"]
    own = [np.log(res.scale), res.support["a"].iloc[0, 0], *sds, *res.membership_params["a"][1]]
    fitted = np.append(res.params, own)
    bound, means, variances = crossed_bound(data, fitted)
    assert res.llf == pytest.approx(bound, abs=1e-6) and res.n_params == len(fitted)
    covariance = np.linalg.inv(-hessian(lambda v: crossed_bound(data, v)[0], fitted, 1e-3))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ jacobian(lambda v: np.array([crossed_bound(data, v)[0]]), fitted)[0]
    np.testing.assert_allclose(step / errors, 0, atol=5e-3)
    np.testing.assert_allclose(res.bse, errors[:3], rtol=1e-3)
    np.testing.assert_allclose(res.membership_bse["a"][1], errors[-2:], rtol=5e-3)
    for k, name in enumerate("ab"):
        np.testing.assert_allclose(res.random_effects[name]["Intercept"], means[k], atol=1e-4)
        errors = res.random_effects_se[name]["Intercept"]
        np.testing.assert_allclose(errors, np.sqrt(variances[k]), rtol=1e-3)

    def predictions(vector):
        _, (u, v), _ = crossed_bound(data, vector)
        return vector[:3] @ [1, 2, 1] + u[0] + np.array([v[1], 0.0])

    slopes = jacobian(predictions, fitted, 1e-4)
    expected = np.diag(slopes @ covariance @ slopes.T) + variances[0][0]
    expected = np.sqrt(expected + np.array([variances[1][1], sds[1] ** 2]))
    new = pd.DataFrame({"x": 2.0, "trait": 1.0, "a": 0, "b": [1, -1]})
    np.testing.assert_allclose(res.get_prediction(new).se_mean, expected, rtol=2e-3)


def test_the_covariance_has_hubers_correction_and_allows_for_the_choice(monkeypatch):
    rng, level = np.random.default_rng(3), np.repeat(np.arange(120), 4)
    u, trait = rng.normal(rng.choice([-0.9, 0.9], 120), 0.5), rng.normal(size=120)
    data = pd.DataFrame({"a": level, "trait": trait[level], "y": rng.normal(u[level], 0.5)})
    res, normal = mixture("y ~ trait + (1|a)", data), cde.fit("y ~ trait + (1|a)", data)
    monkeypatch.setattr(candidates, "corrected_covariance", lambda _, covariance: covariance)
    monkeypatch.setattr(candidates, "_plausible_others", lambda *_: [])
    plain = mixture("y ~ trait + (1|a)", data).bse["trait"] ** 2

    # Minus the second derivative of each level's log-likelihood, by its mean.
    total, masses = (
        res.cov_within["a"].iloc[0, 0] + res.scale / 4,
        res.membership_probabilities("a"),
    )
    gap = np.ptp(res.support["a"]["Intercept"])
    curvature = 1 / total - masses.prod(axis=1) * (gap / total) ** 2
    ratio = 4 / 120
    own = plain * (1 + ratio * np.var(curvature) / np.mean(curvature) ** 2) ** 2 / (1 - ratio)
    other = normal.bse["trait"] ** 2 + (normal.params["trait"] - res.params["trait"]) ** 2
    weights = softmax([(res.llf - np.log(120)) / 2, normal.llf / 2])
    assert weights.min() > 0.05
    assert res.bse["trait"] ** 2 == pytest.approx(weights @ [own, other], rel=2e-3)


def test_redundant_groups_leave_the_errors_of_a_continuum():
    data = overlapping("gaussian", n=6000, levels=(100, 5), gap=0.0, sd=(0.8, 0))
    normal, res = cde.fit(ONE, data), mixture(ONE, data, n_support=5, within_variance="auto")
    shift = res.params["trait"] - normal.params["trait"]
    assert res.bse["trait"] == pytest.approx(np.hypot(normal.bse["trait"], shift), rel=0.05)
    assert any("BIC prefers one continuum for 'a'" in note for note in res.notes)
    with pytest.warns(cde.CDEWarning, match="reject exact groups.*far too small"):
        exact = mixture(ONE, data, n_support=5, within_variance=False)
    assert exact.bse["trait"] < normal.bse["trait"] / 2 and not exact.cov_within["a"].any(axis=None)


@pytest.mark.parametrize(
    ("gap", "sd", "found"),
    [(1.5, 0.0, "2 exact groups"), (1.5, 0.5, "2 overlapping groups"), (0.0, 1.0, "one continuum")],
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_criterion_tells_exact_groups_from_wide_ones_and_a_continuum(family, gap, sd, found):
    data = overlapping(family, n=3000, levels=(100, 60), gap=gap, sd=(sd, 0.5))
    res = cde.fit(TWO, data, family, method="mixture")
    assert res.notes[0].startswith(f"Effects of a: {found}; b: one continuum.")
    assert res.cov_within["a"].iloc[0, 0] ** 0.5 == pytest.approx(sd, rel=0.25)
    assert ("Latent Class" in res.summary().title) == (gap > 0)
    if gap:
        certainty = res.membership_probabilities("a").max(axis=1).mean()
        assert f"probability of {certainty:.0%} for a" in res.notes[0]


def test_a_dozen_normal_effects_are_seldom_taken_for_groups():
    level, n_grouped = np.repeat(np.arange(12), 20), 0
    for rng in map(np.random.default_rng, range(20)):
        u, trait = rng.normal(size=(2, 12))
        data = pd.DataFrame({"a": level, "trait": trait[level], "y": rng.normal(u[level], 0.5)})
        n_grouped += cde.fit("y ~ trait + (1|a)", data, method="mixture").n_support["a"] > 1
    assert n_grouped <= 1
    data["y"] = rng.normal(2 * (level % 2), 0.5)
    assert cde.fit("y ~ trait + (1|a)", data, method="mixture").n_support["a"] == 2


def test_nested_normal_effects_are_not_taken_for_groups():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(300), 20)
    effects = rng.normal(size=300)[level] + rng.normal(size=100)[level // 3]
    data = pd.DataFrame({"g": level, "school": level // 3, "y": rng.normal(effects)})
    res = cde.fit("y ~ (1|school/g)", data, method="mixture")
    assert res.params.equals(cde.fit("y ~ (1|school/g)", data).params)


@pytest.mark.parametrize("family", ["gaussian", "ordered_logit"])
@pytest.mark.parametrize("n_support", [(2, 1), (1, 1)])
def test_a_stored_fit_with_slopes_predicts_and_simulates_alike(family, n_support, tmp_path):
    data = overlapping(family, n=1500, gap=1.6, sd=(0.5, 0.5), slope_sd=0.5)
    data["x"] = 50 + 10 * data["x"]
    formula, side = "y ~ x + (1 + x|a) + (1|b)", {"a": "~ side"}
    res = mixture(formula, data, family, n_support, membership=side)
    res.save(tmp_path / "fit.cde")
    new = data.head(6).assign(a=[0, 1, 2, -1, -2, -3])
    for again in (cde.load(tmp_path / "fit.cde"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        np.testing.assert_allclose(again.cov_within["a"], res.cov_within["a"])
        frames = [own.get_prediction(new).summary_frame() for own in (res, again)]
        np.testing.assert_allclose(*frames, rtol=1e-6)
        np.testing.assert_allclose(*(own.simulate(data=new, seed=0) for own in (res, again)))
    updated = res.update(new)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(updated)).predict(new), updated.predict(new)
    )


def test_the_plot_has_the_fitted_density_on_the_scale_of_the_histogram():
    res = mixture("y ~ (1|a)", overlapping("gaussian", gap=1.5, sd=(0.8, 0)))
    ax, (points, shares) = res.plot_effects(), res.support["a"].to_numpy().T
    grid, curve = ax.lines[0].get_data()
    density = stats.norm.pdf(grid[:, None], points, res.cov_within["a"].iloc[0, 0] ** 0.5) @ shares
    np.testing.assert_allclose(curve, 80 * ax.patches[0].get_width() * density)
    plt.close(ax.figure)


def test_simulated_levels_vary_within_their_groups():
    res = mixture("y ~ (1|a)", overlapping("gaussian", gap=1.5, sd=(0.8, 0)))
    draws = res.simulate(data=pd.DataFrame({"a": -1 - np.arange(20_000)}), seed=0)[0]
    assert draws.var() == pytest.approx(res.cov_re["a"].iloc[0, 0] + res.scale, rel=0.03)


def test_zero_inflation_and_a_dispersion_formula_work_within_groups(plain_errors):
    data = overlapping("poisson", n=1500, levels=(60, 5), gap=0.0, sd=(0.7, 0), seed=1)
    data["y"] *= np.random.default_rng(0).random(1500) > 0.3
    wide = overlapping("gaussian", n=1500, levels=(60, 5), gap=0.0, sd=(0.7, 0), seed=1)
    for rows, how in ((data, {"family": "poisson", "zi": "~ x"}), (wide, {"dispersion": "~ x"})):
        # Without an intercept the one point takes its place, so the mixture makes this fit itself.
        res = cde.fit("y ~ 0 + x + trait + (1|a)", rows, method="mixture", **how)
        normal = cde.fit(ONE, rows, approximation="quadrature", **how)
        assert res.approximation is None and res.llf == pytest.approx(normal.llf, abs=0.01)
        assert (np.abs(res.params - normal.params[1:]) < 0.02 * res.bse).all()
        np.testing.assert_allclose(res.bse, normal.bse[1:], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mixture", "within_variance": "yes"}, 'True, False or "auto"'),
        ({"method": "mixture", "within_variance": 0.5}, "within_variance"),
        ({"within_variance": True}, 'needs method="mixture"'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cde.OptionError, match=message):
        cde.fit(ONE, overlapping("gaussian", n=200), **options)
