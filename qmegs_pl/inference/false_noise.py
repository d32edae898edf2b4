"""Many levels can pass for the hardware's noise, which then hides them from the search."""

from dataclasses import replace

import numpy as np

from ..signal import Signal
from .clusters import LEAST_SHARE, Cluster
from .fit import Fit, best_fit, refine
from .goodness import overdispersed
from .model import PHASE, Model
from .noise import wald_z
from .options import FitOptions
from .rows import Rows
from .scan import Scan
from .search import chi2_difference, grow, search
from .thresholds import ALPHA_DETECTION, Z_GOF, Z_STRICT

# Lines this many times the rate apart overlap by under a tenth of their height.
_LINES_APART = 12.0
# Damping has left next to nothing once the envelope is below this.
_DEAD = 0.05
# A grid of more points than this is not searched afresh.
_MOST_SEARCHED = 2**20


def is_plainly_damped(fit: Fit, clusters: list[Cluster]) -> bool:
    """Whether the peaks are separate lines, of which there are several or an exponential one.

    The overlapping lines or the one bell-shaped line of a dense spectrum are neither.
    """
    model = fit.model
    if not clusters or overdispersed(fit):
        return False
    heavy = [each for each in clusters if each.weight > LEAST_SHARE * clusters[0].weight]
    energies = np.sort(model.energies[np.concatenate([each.members for each in heavy])])
    if np.diff(energies).min(initial=np.inf) < _LINES_APART * model.rate:
        return False
    mostly_exponential = model.noise["rate"] > model.rate / 2
    return len(heavy) > 1 or (mostly_exponential and wald_z(fit, ("rate",)) > Z_GOF)


def without_false_damping(fit: Fit, signal: Signal, options: FitOptions) -> Fit:
    """The fit from an undamped start, if the signal outlives the damping.

    Damping takes up the early fall of a dense spectrum, and leaves no weight to the later rows.
    """
    t_max = fit.rows.t_max
    if fit.model.rate * t_max < 1 or options.width * t_max > _MOST_SEARCHED:
        return fit
    if not (overdispersed(fit) or _leaves_a_level(fit, options)):
        return fit
    rows = Rows.of(signal)
    damped = Fit(rows, fit.model)
    undamped = search(rows, options, Model()).model
    start = Fit(rows, undamped.with_noise(dict.fromkeys(fit.model.noise, 0.0)))
    released = refine(start)
    # The early rows hold all the levels in phase, so they would always favour the damping.
    late = start.row_weights * (damped.envelope < _DEAD)
    if late @ (damped.residuals**2 - start.residuals**2) > Z_STRICT**2:
        return released if released.model.rate * rows.t_max < 1 else start
    levels_added = max(len(undamped) - len(fit.model), 0)
    return released if chi2_difference(damped, released) > Z_GOF**2 * levels_added else fit


def _leaves_a_level(fit: Fit, options: FitOptions) -> bool:
    """Whether the residuals hold a level that has none of the fitted noise."""
    scan = Scan(Fit(replace(fit.rows, means=fit.residuals), Model()))
    candidate = scan.best([options.search_window(0)])
    if candidate is None:
        return False
    return scan.false_alarm(scan.fit.shape(candidate.energy), options.width) < ALPHA_DETECTION


def without_false_detuning(fit: Fit, options: FitOptions) -> Fit:
    """The fit with a level at each one's forward and backward energy, if that is better.

    A detuning δ shows a level at E - δ in one direction of time, and at E + δ in the other. Two
    levels show in both.
    """
    model = fit.model
    detuning = model.noise.get("detuning", 0.0)
    if abs(detuning) * fit.rows.t_max < 1 or not len(model):
        return fit
    energies = np.append(model.energies - detuning, model.energies + detuning)
    in_phase = {name: value for name, value in model.noise.items() if name not in PHASE}
    both = best_fit(fit.rows, Model(energies, np.tile(model.weights / 2, 2), in_phase))
    if chi2_difference(fit, both) < 0:
        return fit
    start = replace(both.model, noise=dict.fromkeys(model.noise, 0.0) | both.model.noise)
    return grow(best_fit(fit.rows, start), options, options.windows_around(energies, fit.lobe))
