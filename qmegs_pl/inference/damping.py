"""Notices damping in a signal that was fitted without it."""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .clusters import lobe, score_test
from .model import Fit, Model, refine
from .scope import Scope
from .search import WIDE, grow, near, search

# An undamped fit builds a damped peak, a Lorentzian, from components within this many lobes.
_WINGS = 8.0
# Damping is clear once its rate is this many standard errors.
_CLEAR = 3.5
# The χ² by which each extra component must earn its place when two models are compared.
_PENALTY = 4.0
# While an experiment deepens, a peak that is about to split also looks damped. Only a decay by this
# many e-folds over the depth is then taken for damping.
_DECAYED = 2.5


@dataclass(frozen=True)
class Damping:
    """A decay rate with its standard error, and the damped peak behind each undamped component."""

    rate: float
    error: float
    labels: Array | None = None


def fitted_damping(fit: Fit) -> Damping:
    index = 2 * len(fit.model)
    return Damping(fit.model.rate, float(np.sqrt(abs(fit.covariance(fit.jacobian)[index, index]))))


def ignored_damping(fit: Fit, scope: Scope, *, deepening: bool) -> Damping | None:
    """The damping, if it is clear and explains the data better than the undamped fit does."""
    rows, model, reach = fit.rows, fit.model, _WINGS * lobe(fit)
    scope = replace(scope, damped=True)
    if len(model) == 0:
        damped = fit if deepening else search(rows, scope)
    else:
        start = Model(damped=True)
        for k in np.argsort(-model.weights):
            if not (np.abs(scope.difference(start.energies, model.energies[k])) < reach).any():
                start = start.plus(model.energies[k], model.weights[k])
        (rate,), (error,) = score_test(fit, -rows.times[None] * fit.means, fit.jacobian)
        # Light components near a peak are only its tail, unless the peak also seems to decay.
        heavy = np.count_nonzero(model.weights >= scope.min_weight / 2)
        crowded = heavy > np.count_nonzero(start.weights >= scope.min_weight / 2)
        if rate < WIDE * error and not crowded:
            return None
        damped = grow(refine(rows, start), scope, near(start.energies, 2 * reach, scope))
    if len(damped.model) == 0:
        return None
    found = fitted_damping(damped)
    judge = max(fit, damped, key=lambda each: each.precisions.sum())
    gain = judge.misfit(fit) - judge.misfit(damped) + _PENALTY * (len(model) - len(damped.model))
    if found.rate < _CLEAR * found.error or gain < _PENALTY:
        return None
    if deepening and found.rate * rows.t_max < _DECAYED:
        return None
    centres = damped.model.energies
    # Centres within one lobe are taken together: the undamped fit cannot tell them apart.
    first = (np.abs(scope.difference(centres[:, None], centres)) < lobe(fit)).argmax(axis=1)
    apart = np.abs(scope.difference(model.energies[:, None], centres))
    wing = apart.min(axis=1) < max(reach, _WINGS * found.rate)
    labels = np.where(wing, first[apart.argmin(axis=1)], -1 - np.arange(len(model)))
    return replace(found, labels=labels)
