"""Builds a model: add the best candidate, refit jointly, split wide peaks, drop what is idle.

Candidates are sought in the residuals, from which a strong peak's side lobes have gone. Weak
components are kept in the model even when they are not reported, since their side lobes would
otherwise shift the peaks that are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import Window
from .clusters import Cluster, false_alarm, find_clusters
from .filtered_search import check_grid
from .fit import MAX_ITERATIONS, Fit, best_fit
from .goodness import overdispersed
from .model import Model
from .multistart import local_minima, underdetermined
from .options import FitOptions
from .rows import FEW_ROWS, Rows
from .scan import Scan
from .thresholds import ALPHA_DETECTION, DELTA_CHI2_ALIAS, Z_TRIAL

# Side lobes fall as 0.7 / (distance × t_max), so past this margin they are about 1% of their peak.
_MARGIN = 64.0
# Exact data would otherwise be explained down to rounding.
_LEAST_WEIGHT = 1e-7
# With few times, peaks not yet found act as noise that hides each other. In so small a signal the
# search goes a few candidates past an insignificant one, and then keeps those that hold up.
_LOOK_AHEAD = 4


def search(rows: Rows, options: FitOptions, start: Model) -> Fit:
    """Search all the modelled energies, beginning with a model of no components."""
    window = options.search_window(_MARGIN / rows.t_max)
    check_grid(window, rows.t_max)
    fit = grow(Fit(rows, start), options, [window])
    if options.prior and options.prior != options.modelled:
        in_prior = grow(grow(Fit(rows, start), options, [options.expected]), options, [window])
        # An alias far from the prior must be clearly better than the energy that was expected.
        penalty = DELTA_CHI2_ALIAS * (1 + max(len(fit.model) - len(in_prior.model), 0))
        if chi2_difference(in_prior, fit) < penalty:
            fit = in_prior
    if not len(fit.model) or not rows.may_alias:
        return fit
    if underdetermined(fit):
        return _global_search(fit, options, window)
    return _without_mixed_aliases(fit, options, window)


def chi2_difference(first: Fit, second: Fit) -> float:
    """The first fit's χ² less the second's, both with the row weights of the less noisy fit."""
    judge = max(second, first, key=lambda fit: fit.row_weights.sum())
    return judge.chi2(first) - judge.chi2(second)


def grow(
    fit: Fit,
    options: FitOptions,
    windows: Sequence[Window],
    *,
    kept_range: float | None = None,
    n_searches: int = 1,
) -> Fit:
    """Add and split components until the residuals hold nothing significant.

    Args:
        windows: Where to look for new components.
        kept_range: The range of energies against which a component must stay significant. It
            defaults to that of the windows.
        n_searches: How many such searches share the chance of a false alarm.
    """
    rows = fit.rows
    n_wanted = options.n_eigenvalues or 0
    # Like the noise's highest bump, the excess width to beat grows with the number of searches.
    z_split = float(np.sqrt(Z_TRIAL**2 + 2 * np.log(n_searches)))
    if fit.model.level_noise is not None:
        # One more component then has twice the parameters with which to fit the noise.
        z_split *= np.sqrt(2)
    searched = sum(high - low for low, high in windows)
    trial_range = n_searches * searched
    # Each light component costs a scan and a refit, so large problems get fewer of them.
    most_light = int(np.clip(4e6 / (10 * len(rows) + searched * rows.t_max), 2, 32))
    most = max(min(len(rows) // 3, 100 + n_wanted), 1)
    look_ahead = _LOOK_AHEAD if len(rows) < FEW_ROWS else 0
    accepted = fit
    while len(fit.model) < most:
        n_light = np.count_nonzero(fit.weights < options.min_weight)
        if n_light >= most_light and len(fit.model) >= n_wanted:
            break
        scan = Scan(fit)
        candidate = scan.best(windows)
        if candidate is None or candidate.weight < _LEAST_WEIGHT:
            break
        significant = scan.false_alarm(fit.shape(candidate.energy), trial_range) < ALPHA_DETECTION
        added = fit.model.plus(candidate.energy, candidate.weight)
        starts = [added] if significant else []
        distances = np.abs(options.difference(fit.model.energies, candidate.energy))
        if not significant or (distances < 2 * fit.lobe).any():
            starts += _splits(fit, options, z_split)
        best = min((_best_fringes(rows, start) for start in starts), key=fit.chi2, default=None)
        if best is not None and best.chi2(fit) - best.chi2() > z_split**2 / 2:
            accepted = fit = best
        elif look_ahead and _residuals_are_mostly_signal(fit):
            look_ahead -= 1
            fit = _best_fringes(rows, added)
            if false_alarm(fit, find_clusters(fit, options)[-1], trial_range) < ALPHA_DETECTION:
                accepted = fit
        else:
            break
    return _prune(accepted, options, kept_range or searched, z_split)


def _without_mixed_aliases(fit: Fit, options: FitOptions, window: Window) -> Fit:
    """Replace far components that look alike by one, since wrong aliases can mix to imitate it."""
    energies = fit.model.energies
    overlaps = (fit.shapes * fit.row_weights) @ fit.shapes.T
    alike = overlaps > 0.5 * np.sqrt(np.outer(np.diag(overlaps), np.diag(overlaps)))
    far = np.abs(options.difference(energies[:, None], energies)) > 2 * fit.lobe
    mixed = np.flatnonzero((alike & far).any(axis=0))
    if not mixed.size:
        return fit
    regrown = grow(best_fit(fit.rows, fit.model.without(mixed)), options, [window])
    return min(fit, regrown, key=fit.chi2)


def _global_search(fit: Fit, options: FitOptions, window: Window) -> Fit:
    """Move all the components together, and add more while the shots cannot explain the rest."""
    rows = fit.rows
    searched = window[1] - window[0]
    best = fit = best_fit(rows, local_minima(fit, fit.model).models[0])
    while overdispersed(fit) and 4 * (len(fit.model) + 1) <= len(rows):
        if (candidate := Scan(fit).best([window])) is None:
            break
        added = fit.model.plus(candidate.energy, candidate.weight)
        fit = best_fit(rows, local_minima(fit, added).models[0])
        clusters = find_clusters(fit, options)
        if all(false_alarm(fit, cluster, searched) < ALPHA_DETECTION for cluster in clusters):
            best = fit
        elif len(fit.model) > len(best.model) + 1:
            break
    return _prune(best, options, searched, Z_TRIAL)


def _best_fringes(rows: Rows, start: Model) -> Fit:
    """Refit. If the times leave fringes, also hop each component to its best one."""
    fit = best_fit(rows, start)
    for _ in range(MAX_ITERATIONS):
        if fit.fringes is None:
            break
        hops = fit.fringes.spacing * np.vstack([n * np.eye(len(start)) for n in (1, -1, 4, -4)])
        starts = (replace(fit.model, energies=fit.model.energies + hop) for hop in hops)
        best = min((best_fit(rows, each) for each in starts), key=fit.chi2)
        if fit.chi2(best) > fit.chi2() - 1e-3:
            break
        fit = best
    return fit


def _residuals_are_mostly_signal(fit: Fit) -> bool:
    return bool(fit.tail.variance > 0.5 * np.median(fit.variances))


def _splits(fit: Fit, options: FitOptions, z_split: float) -> list[Model]:
    """Starting points that share a wide peak's weight between two energies.

    Damping widens every peak, so the heaviest is also tried as two with less of it.
    """
    model = fit.model
    clusters = find_clusters(fit, options)
    starts = []
    widest = max(clusters, key=lambda cluster: cluster.width_z, default=None)
    if widest is not None and widest.width_z >= z_split:
        starts.append(_split(model, widest, min(np.sqrt(widest.variance), fit.lobe / 2)))
    if clusters and model.rate:
        less_damped = model.with_noise({"rate": model.noise["rate"] / 2, "gauss": 0.0})
        starts.append(_split(less_damped, clusters[0], np.sqrt(2) * model.rate))
    return starts


def _split(model: Model, cluster: Cluster, deviation: float) -> Model:
    """The model with one more component in a cluster, evenly spaced to a standard deviation."""
    n = cluster.members.size + 1
    energies = cluster.energy + deviation * np.linspace(-1, 1, n) * np.sqrt(3 * (n - 1) / (n + 1))
    return model.without(cluster.members).plus(energies, np.full(n, cluster.weight / n))


def _prune(fit: Fit, options: FitOptions, searched: float, z_split: float) -> Fit:
    """Drop peaks that later ones made insignificant, and members that a peak does not need."""
    while (simpler := _simpler(fit, options, searched, z_split)) is not None:
        fit = simpler
    return fit


def _simpler(fit: Fit, options: FitOptions, searched: float, z_split: float) -> Fit | None:
    if (empty := np.flatnonzero(fit.weights < _LEAST_WEIGHT)).size:
        return best_fit(fit.rows, fit.model.without(empty))
    for cluster in reversed(find_clusters(fit, options)):
        trial_range = options.trial_range(cluster.energy, searched)
        if false_alarm(fit, cluster, trial_range) >= ALPHA_DETECTION:
            return best_fit(fit.rows, fit.model.without(cluster.members))
        if cluster.members.size > 1:
            merged = best_fit(fit.rows, _merge_closest(fit.model, cluster))
            if fit.chi2(merged) - fit.chi2() < z_split**2 / 2:
                return merged
    return None


def _merge_closest(model: Model, cluster: Cluster) -> Model:
    """Join the two members whose merging loses the least variance."""
    order = np.argsort(cluster.offsets)
    offsets = cluster.offsets[order]
    weights = model.weights[cluster.members[order]]
    loss = np.diff(offsets) ** 2 * weights[1:] * weights[:-1] / (weights[1:] + weights[:-1])
    pair = loss.argmin() + np.arange(2)
    energy = cluster.energy + np.average(offsets[pair], weights=weights[pair])
    return model.without(cluster.members[order[pair]]).plus(energy, weights[pair].sum())
