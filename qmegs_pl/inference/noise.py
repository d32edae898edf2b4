"""The hardware's noise parameters: where their fit starts, and the tests for needing them."""

from dataclasses import replace

import numpy as np

from .._fourier import on_grid
from .clusters import Cluster
from .fit import Fit, best_fit, solve
from .model import DAMPING, PHASE, READOUT, Model
from .options import FitOptions
from .rows import Rows
from .scan import Scan
from .search import chi2_difference, grow
from .thresholds import Z_GOF, Z_POSITIVE, Z_TRIAL

_KINDS = {"damping": DAMPING, "phase": PHASE, "readout": READOUT}
#: A fit that ignores noise builds each noisy peak's wings from components within this many lobes.
WING_LOBES = 8.0
# Exact means make any noise significant, though an effect this small is the trace of a faint level.
_LEAST_EFFECT = 1e-4
# The most radians by which a detuning is sought to turn the ancilla. More is reported as a misfit.
_MAX_DETUNING_PHASE = 20


def fitted_terms(rows: Rows, options: FitOptions) -> list[str]:
    """The noise parameters to fit.

    Phase errors are always fitted if time really ran both ways, since they then cost no precision.
    """
    if options.decay:
        return list(rows.noise_terms)
    return ["even phase", "detuning"] if rows.reversed and rows.two_sided else []


def first_guess(rows: Rows, options: FitOptions) -> Model:
    """A model of no components, with noise near enough that the search can find the peaks."""
    model = Model(noise=dict.fromkeys(fitted_terms(rows, options), 0.0))
    trials = {
        "detuning": [_detuning(rows, options)] if "detuning" in model.noise else [],
        # If the signal dies early, the late rows would drown it in an undamped scan.
        "rate": np.array([4, 16]) / rows.t_max,
        "even phase": np.pi * np.array([-0.5, 0.5, 1]),
        "phase": np.pi * np.array([-0.5, 0.5, 1]),
    }

    def score(trial: Model) -> float:
        candidate = Scan(Fit(rows, trial)).best([options.search_window(0)])
        return candidate.score if candidate else 0.0

    for name in (name for name in trials if name in model.noise):
        models = [model, *(model.with_noise({name: value}) for value in trials[name])]
        scores = np.array([score(each) for each in models])
        model = models[scores.argmax()] if scores.max() > scores[0] + 1 else model
    return model


def _detuning(rows: Rows, options: FitOptions) -> float:
    """Half the shift that best lays the filters of the two directions over each other."""
    highest = Scan(Fit(rows, Model())).best([options.search_window(0)])
    spacing = 0.5 / rows.t_max
    reach = 4 * _MAX_DETUNING_PHASE
    size = int(min(2 * options.width / spacing, 2**14)) + 2 * reach
    start = (highest.energy if highest else 0.0) - spacing * size / 2
    terms = rows.means * np.exp(1j * rows.phases)
    forwards, backwards = (
        np.abs(on_grid(rows.times, terms * own, start, spacing, size, accuracy=1e-3))
        for own in (rows.directions > 0, rows.directions < 0)
    )
    overlaps = np.correlate(backwards**4, forwards[reach:-reach] ** 4)
    return float((overlaps.argmax() - reach) * spacing / 2)


def is_testable(fit: Fit) -> bool:
    """Whether the rows are enough to tell noise from further levels."""
    return len(fit.rows) > 2 * (fit.model.parameters.size + len(fit.rows.noise_terms))


def with_readout_offset(fit: Fit, options: FitOptions) -> Fit:
    """The fit with a readout offset in place of a level at 0, if Y is offset as X is."""
    rows = fit.rows
    level_at_zero = (np.abs(fit.model.energies) < fit.lobe).any()
    if "offset" in fit.model.noise or not (level_at_zero and rows.phases.any()):
        return fit
    if options.ideal or not is_testable(fit):
        return fit
    offsets = {name: 0.0 for name in READOUT if name in rows.noise_terms}
    start = best_fit(rows, fit.model.with_noise(offsets))
    offset = grow(start, options, [(-fit.lobe, fit.lobe)], kept_range=options.width)
    replaces_level = len(offset.model) < len(fit.model) and wald_z(offset, READOUT) > Z_POSITIVE
    return offset if replaces_level or "readout" in significant_kinds(offset) else fit


def wald_z(fit: Fit, names: tuple[str, ...]) -> float:
    """The standard errors by which some fitted noise parameters differ from 0 together."""
    first = 2 * len(fit.model)
    index = [first + k for k, name in enumerate(fit.model.noise) if name in names]
    values = fit.model.parameters[index]
    if not values.any() or not len(fit.model):
        return 0.0
    return float(np.sqrt(abs(values @ solve(fit.covariance[np.ix_(index, index)], values))))


def significant_kinds(fit: Fit) -> list[str]:
    """Which of "damping", "phase" and "readout" are clear, in a fit that allows for them."""
    noise = fit.model.noise
    found = []
    for kind, names in _KINDS.items():
        effects = [abs(noise[k]) * fit.rows.noise_terms[k].max() for k in names if k in noise]
        # Each further parameter raises the quantile of a Wald test by about a quarter.
        if max(effects, default=0) > _LEAST_EFFECT and wald_z(fit, names) > Z_GOF + len(names) / 4:
            found.append(kind)
    return found


def confounded_variance(fit: Fit, clusters: list[Cluster]) -> float:
    """The variance of levels inside a peak that would look the same as the fitted damping.

    It is 0 if a second peak clearly decays alike, or if the signal was followed to where a
    doublet's beat would have come back. A clearly exponential decay is no doublet's. But it hides
    the beat, so the Gaussian part beside it may always be levels.
    """
    model = fit.model
    if not (model.rate and clusters):
        return 0.0
    variance = -2 * float(np.log(model.envelope(fit.t_rms))) / fit.t_rms**2
    exponential = wald_z(fit, ("rate",)) > Z_GOF
    if exponential:
        variance = 2 * model.noise["gauss"]
    if sum(Z_GOF * cluster.variance_stderr < variance for cluster in clusters) > 1:
        return 0.0
    if exponential:
        return variance
    times = fit.rows.times
    undamping = np.exp(np.minimum(variance * times**2 / 2, -np.log(fit.envelope)))
    beat = np.cos(np.sqrt(variance) * times) * undamping
    difference = fit.signal_of(clusters[0].members) * (beat - 1)
    _, (stderr,) = fit.score_test(difference[None], fit.jacobian)
    # The beat must be so large that a test of it would almost surely have shown it.
    return variance if (Z_GOF + Z_POSITIVE) * stderr > 1 else 0.0


def without_wings(fit: Fit, options: FitOptions) -> Model:
    """The model, less the components that may only stand for the noisy shape of a heavier one."""
    model = fit.model
    kept: list[int] = []
    for k in np.argsort(-model.weights):
        # A wing holds less weight the farther out it is.
        lobes = np.abs(options.difference(model.energies[kept], model.energies[k])) / fit.lobe
        is_wing = (lobes < WING_LOBES) & (lobes**2 * model.weights[k] < 2 * model.weights[kept])
        if not is_wing.any():
            kept.append(k)
    return Model(model.energies[kept], model.weights[kept], model.noise)


def quick_noisy_fit(fit: Fit, options: FitOptions) -> Fit | None:
    """A quick fit with all the noise, if a fit that ignores it has signs of any."""
    model = fit.model
    all_noise = dict.fromkeys(fit.rows.noise_terms, 0.0) | model.noise
    start = replace(without_wings(fit, options), noise=all_noise)
    # Noise shapes every peak, so if the heaviest has no wings it shows in a score test.
    distances = np.abs(options.difference(model.energies, start.energies[0]))
    if np.count_nonzero(distances < 2 * fit.lobe) == 1:
        slopes = [fit.noise_slope(name) for name in start.noise if name not in model.noise]
        sizes, stderrs = fit.score_test(np.array(slopes), fit.jacobian)
        if np.abs(sizes / stderrs).max() < Z_TRIAL:
            return None
    noisy = best_fit(fit.rows, start)
    if not significant_kinds(noisy):
        return None
    return grow(noisy, options, options.windows_around(model.energies, WING_LOBES * fit.lobe))


def explains_better(noisy: Fit, ideal: Fit, options: FitOptions) -> bool:
    """Whether a fit with its significant noise beats one without, by a penalised likelihood ratio.

    A dense spectrum also decays, so the ideal fit first gains any levels near the peaks that are
    worth their penalty, though they were too faint for a search of all energies.
    """
    rows = ideal.rows
    significant = [name for kind in significant_kinds(noisy) for name in _KINDS[kind]]
    if set(significant) <= set(ideal.model.noise):
        return False
    noise = {
        name: value
        for name, value in noisy.model.noise.items()
        if name in ideal.model.noise or (value and name in significant)
    }
    noisy = best_fit(rows, Model(noisy.model.energies, noisy.model.weights, noise))
    windows = options.windows_around(noisy.model.energies, WING_LOBES * noisy.lobe)
    # Akaike's 2 for each of a level's parameters, and the choice of its place in the wings.
    level_penalty = 4 + 2 * np.log(2 * WING_LOBES)
    for _ in range(len(noisy.model) + 2):
        candidate = Scan(ideal).best(windows)
        if candidate is None or candidate.score**2 < level_penalty:
            break
        ideal = best_fit(rows, ideal.model.plus(candidate.energy, candidate.weight))
    levels_saved = len(ideal.model) - len(noisy.model)
    terms_added = len(noise) - len(ideal.model.noise)
    gain = chi2_difference(ideal, noisy) + level_penalty * levels_saved - 4 * terms_added
    return gain > Z_GOF**2
