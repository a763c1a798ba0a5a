"""What users' code relies on: names, signatures, and the hooks of a family of their own."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln

import cdemodels as cde
from cdemodels.families.base import ParameterTerms

_, *PINNED = (Path(__file__).parent / "public_names.txt").read_text().splitlines()
FORMULA = "~ x + (1|user) + (1|item)"


@pytest.fixture(scope="module")
def owners(linear_fit, survey):
    return {
        "res": linear_fit,
        "model": linear_fit.model,
        "spec": linear_fit.model.spec,
        "summary": linear_fit.summary(),
        "prediction": linear_fit.get_prediction(),
        "selection": cde.select_support(f"y {FORMULA}", survey, candidates=[2]),
        "family": cde.families.Family(),
    }


def without_additions(function, pinned):
    """The bare signature, less any new arguments that are optional and keyword-only."""
    names = {part.strip(" *").partition("=")[0] for part in pinned.strip("()").split(",")}
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name in names or p.kind != p.KEYWORD_ONLY or p.default is p.empty
    ]
    return str(inspect.Signature(parameters))


@pytest.mark.parametrize("line", PINNED, ids=lambda line: line.partition("(")[0])
def test_a_public_name_keeps_its_place_and_signature(line, owners):
    address, bracket, arguments = line.partition("(")
    place, _, name = address.rpartition(".")
    owner = owners[place] if place in owners else importlib.import_module(place)
    assert place in owners or name in owner.__all__
    found = getattr(owner, name)
    if bracket:
        assert without_additions(found, bracket + arguments) == bracket + arguments
    else:
        assert not inspect.isroutine(found)


def test_only_optional_keywords_may_be_added():
    assert without_additions(lambda a, b=1, *, new=2: 0, "(a, b=1)") == "(a, b=1)"
    assert without_additions(lambda a, b=1, new=2: 0, "(a, b=1)") != "(a, b=1)"
    assert without_additions(lambda a, b=1, *, new: 0, "(a, b=1)") != "(a, b=1)"


def test_the_errors_keep_their_bases():
    for error in (cde.FormulaError, cde.DataError, cde.OptionError):
        assert issubclass(error, cde.CDEError) and issubclass(error, ValueError)
    assert issubclass(cde.ConvergenceWarning, cde.CDEWarning)


def test_a_misspelt_option_is_refused_before_the_data_are_read():
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_iter'"):
        cde.fit("y ~ x", None, max_iter=3)


class Counts(cde.families.Family):
    """The three hooks that a fit needs, and the one that simulation does."""

    name, link = "own counts", "log"

    def objective(self, y, eta, values):
        return y * eta - np.exp(eta) - gammaln(y + 1)

    def derivatives(self, y, eta, values):
        return y - np.exp(eta), np.exp(eta)

    def mean(self, eta, values):
        return np.exp(eta)

    def sample(self, rng, eta, values, trials=None):
        return rng.poisson(np.exp(eta))


class Coins(cde.families.Family):
    """The hooks of a response with categories."""

    name, link, kind = "own coins", "logit", "binary"

    def prepare(self, response):
        return cde.families.Binomial().prepare(response)

    def objective(self, y, eta, values):
        return y * eta - np.logaddexp(0, eta)

    def derivatives(self, y, eta, values):
        return y - expit(eta), expit(eta) * expit(-eta)

    def mean(self, eta, values):
        return expit(eta)

    def probabilities(self, eta, values):
        return np.column_stack([expit(-eta), expit(eta)])

    def sample(self, rng, eta, values, trials=None):
        return rng.binomial(1, expit(eta))

    def escape(self, y):
        return np.where(y > 0, 1, -1)


@dataclasses.dataclass(frozen=True)
class Normal(cde.families.Family):
    """The hooks of a family with a parameter of its own."""

    name, link = "own normal", "identity"

    def start(self, y, weights):
        return float(np.average(y, weights=weights)), np.log([y.var()])

    def admits(self, values):
        return bool(abs(values[0]) < 50)

    def objective(self, y, eta, values):
        return -((y - eta) ** 2 * np.exp(-values[0]) + values[0]) / 2

    def log_constant(self, y, trials):
        return np.full(len(y), -np.log(2 * np.pi) / 2)

    def derivatives(self, y, eta, values):
        return (y - eta) * np.exp(-values[0]), np.full(len(y), np.exp(-values[0]))

    def parameter_terms(self, y, eta, values, weights):
        score = self.derivatives(y, eta, values)[0]
        half = weights @ (score * (y - eta)) / 2
        slope = np.array([half - weights.sum() / 2])
        return ParameterTerms(slope, np.array([[half]]), score[:, None])

    def curvature_slopes(self, y, eta, values, weights):
        return np.zeros(len(y)), -weights.sum() * np.exp(-values)

    def mean(self, eta, values):
        return eta

    def describe(self, values):
        return {"sigma2": self.scale(values)}

    def scale(self, values):
        return float(np.exp(values[0]))

    def variance(self, eta, values):
        return np.full(len(eta), self.scale(values))

    def residual_variance(self, values, mean_response):
        return self.scale(values)

    def sample(self, rng, eta, values, trials=None):
        return rng.normal(eta, np.sqrt(self.scale(values)))


class Overridden(cde.families.Poisson):
    """A built-in family with its likelihood written again."""

    objective, derivatives = Counts.objective, Counts.derivatives
    log_constant = cde.families.Family.log_constant


OWN = [
    (Counts(), "count", "poisson"),
    (Overridden(), "count", "poisson"),
    (Coins(), "liked", "binomial"),
    (Normal(), "y", "gaussian"),
]


@pytest.mark.parametrize(("family", "response", "built_in"), OWN)
def test_a_family_of_ones_own_equals_the_built_in_one(survey, family, response, built_in):
    own, known = (cde.fit(f"{response} {FORMULA}", survey, f) for f in (family, built_in))
    assert_allclose([*own.params, *own.bse], [*known.params, *known.bse], atol=1e-3)
    assert_allclose([own.llf, own.scale], [known.llf, known.scale], atol=1e-2)
    assert_allclose(own.predict(survey), known.predict(survey), rtol=1e-2, atol=1e-2)
    assert_allclose(own.get_prediction().se_mean, known.get_prediction().se_mean, rtol=1e-2)
    assert family.name in own.summary().as_text()


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("method", ["pooled", "smoothed", "discrete"])
@pytest.mark.parametrize(("family", "response"), [case[:2] for case in OWN])
def test_a_family_of_ones_own_fits_predicts_and_simulates(survey, family, response, method):
    res = cde.fit(f"{response} {FORMULA}", survey, family, method=method)
    assert res.converged
    draws = res.simulate(200, effects="fitted", seed=0)
    draws = draws == "yes" if response == "liked" else draws
    assert np.corrcoef(draws.mean(axis=1), res.predict(survey))[0, 1] > 0.98
