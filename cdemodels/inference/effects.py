"""How uncertain each level's effect is."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import clip_eigenvalues, symmetric
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.choice import exact_if_affordable
from cdemodels.estimation.solve.probes import Probes
from cdemodels.estimation.solve.start import normal_mode
from cdemodels.estimation.solve.system import Solver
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


def _diagonal_blocks(system: Solver, seed: int) -> list[Array]:
    """Each factor's blocks of A^-1, which are the prediction error variances of its BLUPs."""
    system, layout = exact_if_affordable(system), system.layout
    given = Probes.many(layout, seed), tuning.EFFECTS_ACCURACY
    inverse = system.solve_and_invert(panel_zeros(layout.size, 1), np.ones(1), *given)[1]
    stacks = {k: inverse.blocks(k) for k in layout.rest}
    stacks[layout.lead] = system.lead_variances(system.leverages(inverse).coupling_covariances)
    return [symmetric(stacks[k]) for k in sorted(stacks)]
