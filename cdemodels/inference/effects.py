"""How uncertain each level's effect is."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import clip_eigenvalues, symmetric
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.determinant import can_factorise
from cdemodels.estimation.solve.probes import make_probes
from cdemodels.estimation.solve.start import normal_mode
from cdemodels.estimation.solve.system import EffectsSystem
from cdemodels.rows.problem import Problem


def effect_covariances(problem: Problem, fit: Estimate) -> list[Array]:
    """For each factor, (levels, width, width), given the coefficients."""
    if not fit.is_normal:
        return fit.effect_covariances(problem)
    fit = fit.with_reported_effects(problem)
    system = normal_mode(fit.as_integrated(problem), fit.restart).system
    covariances = []
    for k, joint in enumerate(_diagonal_blocks(system, fit.settings.seed)):
        # The mixture's variance takes the other factors' effects as known. Add what they are not.
        extra = clip_eigenvalues(joint - system.level_inverses[k])
        own = fit.priors[k].posterior()[1]
        covariances.append(own + blocks.congruence(system.roots[k], extra))
    return covariances


def _diagonal_blocks(system: EffectsSystem, seed: int) -> list[Array]:
    rows, layout = system.rows, system.layout
    exact = can_factorise(rows)
    sizes = {k: layout.factors[k].n_levels for k in layout.rest}
    colours = {k: n if exact else min(n, tuning.MOST_COLOURS) for k, n in sizes.items()}
    probes = make_probes(layout, colours, seed)
    if exact:
        solved = system.dense_inverse @ probes.matrix
    else:
        limits = np.append(1.0, tuning.EFFECTS_ACCURACY * np.square(probes.matrix).sum(axis=0))
        solved = system.solve(panel_zeros(layout.size, 1), 1, limits, probes.matrix).rest[:, 1:]
    stacks = {k: probes.diagonal_blocks(k, solved) for k in layout.rest}
    coupling_covariances = system.leverages(solved, probes.matrix).coupling_covariances
    stacks[layout.lead] = system.lead_variances(coupling_covariances)
    return [symmetric(stacks[k]) for k in sorted(stacks)]
