"""Noise on the system's qubits, which mixes the levels as it damps them.

At a rate γ, with the next level a gap Δ away, each level gets a rate of its own and a phase of up
to about γ/Δ, which are fitted. Its frequency also shifts at second order, which no fit can see.
"""

import numpy as np

from .._checks import Array
from .fit import Fit, best_fit
from .model import DAMPING, OUT_OF_PHASE
from .noise import WING_LOBES, wald_z, without_wings
from .options import FitOptions
from .search import chi2_difference, grow
from .thresholds import Z_GOF, Z_POSITIVE, Z_STRICT, Z_TRIAL

# The shift in units of γ²/Δ. On depolarised spin chains it is up to 0.16 for the lowest level, and
# up to 0.4 for one with many others to one side.
_SHIFT = 0.3
# A phase that is left out moves an energy by about as many standard errors as it has of its own.
_NOTABLE_PHASE = 0.4


def frequency_shift(rate: float, gap: float) -> float:
    """How far noise of a rate γ can move a level: 0.3·γ²/Δ, until the gap Δ is as small as γ."""
    return _SHIFT * rate * own_phase(rate, gap)


def own_phase(rate: float, gap: float) -> float:
    """The most phase that noise of a rate γ gives a level: γ/Δ, and no more than a radian."""
    return rate / max(gap, rate, 1e-300)


def with_level_noise(fit: Fit, options: FitOptions) -> Fit:
    """The fit with a phase and a rate for each level, once the shots could show them."""
    model = fit.model
    if model.level_noise is not None:
        return fit
    if wald_z(fit, DAMPING) <= Z_POSITIVE:
        return _with_hidden_damping(fit, options)
    if not _could_show(fit, options):
        return fit
    core = without_wings(fit, options)
    windows = options.windows_around(model.energies, WING_LOBES * fit.lobe)
    starts = (core, model) if len(core) < len(model) else (model,)
    first, *other = (
        grow(best_fit(fit.rows, each.with_level_noise()), options, windows) for each in starts
    )
    for second in other:
        added = len(second.model) - len(first.model)
        if chi2_difference(first, second) > Z_STRICT**2 * max(added, 1):
            return second
    return first


def _with_hidden_damping(fit: Fit, options: FitOptions) -> Fit:
    """The fit in which the peaks' wings are damping after all, if that is clearly simpler.

    One line that does not decay keeps the rate that all the levels share at 0.
    """
    core = without_wings(fit, options)
    if "rate" not in core.noise or len(core) > len(fit.model) - 2:
        return fit
    start = best_fit(fit.rows, core.with_noise({"rate": 1 / fit.rows.t_max})).model
    windows = options.windows_around(fit.model.energies, WING_LOBES * fit.lobe)
    damped = grow(best_fit(fit.rows, start.with_level_noise()), options, windows)
    saved = fit.model.parameters.size - damped.model.parameters.size
    better = chi2_difference(fit, damped) + 2 * saved > Z_GOF**2
    has_line = cross_terms(damped).size and wald_z(damped, DAMPING) > Z_STRICT
    return damped if better and has_line else fit


def _could_show(fit: Fit, options: FitOptions) -> bool:
    """Whether some heavy level's phase or rate is seen, or a phase of γ/Δ would matter."""
    model = fit.model
    heavy = np.flatnonzero(model.weights >= min(options.min_weight, model.weights.max()))
    weights = model.weights[heavy, None]
    columns = np.vstack([fit.phase_slopes[heavy], fit.shapes[heavy] * fit.rows.times])
    sizes, stderrs = fit.score_test(np.tile(weights, (2, 1)) * columns, fit.jacobian)
    distances = np.abs(options.difference(model.energies[heavy, None], model.energies))
    gaps = np.where(distances > 0, distances, options.width).min(axis=1)
    expected = model.rate / np.minimum(gaps, options.width)
    seen = np.abs(sizes) > Z_TRIAL * stderrs
    return bool(seen.any() or (expected > _NOTABLE_PHASE * stderrs[: heavy.size]).any())


def cross_terms(fit: Fit) -> Array:
    """The components that are no levels, but the noise's mixing of two.

    In a two-way Hadamard test they lie midway between two levels, with a weight of about γ/Δ of
    theirs, and a quarter turn out of phase. So is the line of a state that the qubits relax into.
    """
    model = fit.model
    if model.level_noise is None or not len(model):
        return np.empty(0, int)
    phases = model.level_noise[0] - model.level_noise[0, model.weights.argmax()]
    return np.flatnonzero(np.cos(phases) < np.cos(OUT_OF_PHASE))
