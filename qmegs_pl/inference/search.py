"""Builds a model: add the best candidate, refit jointly, split wide peaks, drop what is idle.

Candidates are sought in the residuals, from which a strong peak's side lobes have gone. Weak
components are kept in the model even when they are not reported, since their side lobes would
otherwise shift the peaks that are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import Array, Window
from .clusters import Cluster, find_clusters, lobe
from .filtered_search import check_grid
from .minima import minima, sparse
from .misfit import overdispersed
from .model import MAX_ITERATIONS, Fit, Model, refine
from .rows import FEW_ROWS, Rows
from .scan import Scan
from .scope import Scope
from .significance import FALSE_ALARM, RIVAL, WIDE

# Side lobes fall as 0.7 / (distance × t_max), so past this margin they are about 1% of their peak.
_MARGIN = 64.0
# Exact data would otherwise be explained down to rounding.
_LIGHTEST = 1e-7
# With few times, peaks not yet found act as noise that hides each other. In so small a signal the
# search goes a few candidates past an insignificant one, and then keeps those that hold up.
_LOOK_AHEAD = 4


def search(rows: Rows, scope: Scope, start: Model) -> Fit:
    """Search the whole span, beginning with a model of no components."""
    span = scope.search_window(_MARGIN / rows.t_max)
    check_grid(span, rows.t_max)
    fit = grow(Fit(rows, start), scope, [span])
    if scope.home and scope.home != scope.span:
        expected = grow(grow(Fit(rows, start), scope, [scope.expected]), scope, [span])
        # An alias far from home must be clearly better than the energy that was expected.
        judge = max(fit, expected, key=lambda each: each.precisions.sum())
        price = RIVAL * (1 + max(len(fit.model) - len(expected.model), 0))
        if judge.misfit(expected) - judge.misfit(fit) < price:
            fit = expected
    if not len(fit.model) or not rows.aliased:
        return fit
    return _widely(fit, scope, span) if sparse(fit) else _unmixed(fit, scope, span)


def _unmixed(fit: Fit, scope: Scope, span: Window) -> Fit:
    """Replace far components that look alike by one, since wrong aliases can mix to imitate it."""
    energies, overlaps = fit.model.energies, (fit.shapes * fit.precisions) @ fit.shapes.T
    alike = overlaps > 0.5 * np.sqrt(np.outer(np.diag(overlaps), np.diag(overlaps)))
    mixed = alike & (np.abs(scope.difference(energies[:, None], energies)) > 2 * lobe(fit))
    if not mixed.any():
        return fit
    other = grow(
        refine(fit.rows, fit.model.without(np.flatnonzero(mixed.any(axis=0)))), scope, [span]
    )
    return min(fit, other, key=fit.misfit)


def _widely(fit: Fit, scope: Scope, span: Window) -> Fit:
    """Move all the components together, and add more while the shots cannot explain the rest."""
    rows, searched = fit.rows, span[1] - span[0]
    best = fit = refine(rows, minima(fit, fit.model)[0][0])
    while overdispersed(fit) and 4 * (len(fit.model) + 1) <= len(rows):
        if (candidate := Scan(fit).best([span])) is None:
            break
        fit = refine(rows, minima(fit, fit.model.plus(candidate.energy, candidate.weight))[0][0])
        if all(false_alarm(fit, c, searched) < FALSE_ALARM for c in find_clusters(fit, scope)):
            best = fit
        elif len(fit.model) > len(best.model) + 1:
            break
    return _prune(best, scope, searched, WIDE)


def near(energies: Array, reach: float, scope: Scope) -> list[Window]:
    """Disjoint windows that hold everything within reach of the energies."""
    low, high = scope.search_window(reach)
    if 2 * reach * energies.size >= high - low:
        return [(low, high)]
    windows: list[Window] = []
    for energy in np.sort(energies):
        start = windows.pop()[0] if windows and windows[-1][1] > energy - reach else energy - reach
        windows.append((start, energy + reach))
    return windows


def grow(
    fit: Fit, scope: Scope, windows: Sequence[Window], *, kept: float | None = None, looks: int = 1
) -> Fit:
    """Add and split components until the residuals hold nothing significant.

    Args:
        kept: The range of energies against which a component must stay significant. It defaults
            to that of the windows.
        looks: How many such searches share the chance of a false alarm.
    """
    # Like the noise's highest bump, the excess width to beat grows with the number of looks.
    rows, wide = fit.rows, float(np.sqrt(WIDE**2 + 2 * np.log(looks)))
    searched = sum(high - low for low, high in windows)
    # Each light component costs a scan and a refit, so large problems get fewer of them.
    most_light = int(np.clip(4e6 / (10 * len(rows) + searched * rows.t_max), 2, 32))
    most = max(min(len(rows) // 3, 100 + (scope.wanted or 0)), 1)
    secure, spare = fit, _LOOK_AHEAD if len(rows) < FEW_ROWS else 0
    while len(fit.model) < most:
        light = np.count_nonzero(fit.model.weights < scope.min_weight)
        if light >= most_light and len(fit.model) >= (scope.wanted or 0):
            break
        scan = Scan(fit)
        candidate = scan.best(windows)
        if candidate is None or candidate.weight < _LIGHTEST:
            break
        significant = scan.false_alarm(fit.shape(candidate.energy), looks * searched) < FALSE_ALARM
        added = fit.model.plus(candidate.energy, candidate.weight)
        starts = [added] if significant else []
        apart = np.abs(scope.difference(fit.model.energies, candidate.energy))
        if not significant or (apart < 2 * lobe(fit)).any():
            starts += _splits(fit, scope, wide)
        best = min((_settle(rows, start) for start in starts), key=fit.misfit, default=None)
        if best is not None and best.misfit(fit) - best.misfit() > wide**2 / 2:
            secure = fit = best
        elif spare and _mostly_signal(fit):
            fit, spare = _settle(rows, added), spare - 1
            if false_alarm(fit, find_clusters(fit, scope)[-1], looks * searched) < FALSE_ALARM:
                secure = fit
        else:
            break
    return _prune(secure, scope, kept or searched, wide)


def false_alarm(fit: Fit, cluster: Cluster, searched: float) -> float:
    """The chance that noise alone gives a peak as strong as this one."""
    shape = fit.model.weights[cluster.members] @ fit.shapes[cluster.members] / cluster.weight
    return Scan(fit, cluster.members).false_alarm(shape, searched)


def _settle(rows: Rows, model: Model) -> Fit:
    """Refit. If the times leave fringes, also hop each component to its best one."""
    fit = refine(rows, model)
    for _ in range(MAX_ITERATIONS if fit.fringe else 0):
        spacing = fit.fringe[0] if fit.fringe else 0.0
        hops = np.vstack([size * spacing * np.eye(len(model)) for size in (1, -1, 4, -4)])
        trials = (refine(rows, replace(fit.model, energies=fit.model.energies + h)) for h in hops)
        best = min(trials, key=fit.misfit)
        if fit.misfit(best) > fit.misfit() - 1e-3:
            break
        fit = best
    return fit


def _mostly_signal(fit: Fit) -> bool:
    """Whether the residuals are mostly unexplained signal, and not shot noise."""
    return bool(fit.tail[0] > 0.5 * np.median(fit.variances))


def _splits(fit: Fit, scope: Scope, wide: float) -> list[Model]:
    """Starting points that share a wide peak's weight between two energies.

    Damping widens every peak, so the heaviest is also tried as two with less of it.
    """
    clusters, model, starts = find_clusters(fit, scope), fit.model, []
    widest = max(clusters, key=lambda cluster: cluster.widening, default=None)
    if widest is not None and widest.widening >= wide:
        starts.append(_split(model, widest, min(np.sqrt(widest.spread), lobe(fit) / 2)))
    if clusters and model.rate:
        sharper = model.with_faults({"rate": model.faults["rate"] / 2, "gauss": 0.0})
        starts.append(_split(sharper, clusters[0], np.sqrt(2) * model.rate))
    return starts


def _split(model: Model, cluster: Cluster, deviation: float) -> Model:
    n = cluster.members.size + 1
    energies = cluster.energy + deviation * np.linspace(-1, 1, n) * np.sqrt(3 * (n - 1) / (n + 1))
    return model.without(cluster.members).plus(energies, np.full(n, cluster.weight / n))


def _prune(fit: Fit, scope: Scope, searched: float, wide: float) -> Fit:
    """Drop peaks that later ones made insignificant, and members that a peak does not need."""
    while len(fit.model):
        empty = np.flatnonzero(fit.model.weights < _LIGHTEST)
        simpler = refine(fit.rows, fit.model.without(empty)) if empty.size else None
        for cluster in [] if simpler else find_clusters(fit, scope)[::-1]:
            if false_alarm(fit, cluster, scope.looked(cluster.energy, searched)) >= FALSE_ALARM:
                simpler = refine(fit.rows, fit.model.without(cluster.members))
            elif cluster.members.size > 1:
                merged = refine(fit.rows, _merge_closest(fit.model, cluster))
                simpler = merged if fit.misfit(merged) - fit.misfit() < wide**2 / 2 else None
            if simpler:
                break
        if simpler is None:
            break
        fit = simpler
    return fit


def _merge_closest(model: Model, cluster: Cluster) -> Model:
    """Join the two members whose merging loses the least variance."""
    order = np.argsort(cluster.offsets)
    offsets, weights = cluster.offsets[order], model.weights[cluster.members[order]]
    loss = np.diff(offsets) ** 2 * weights[1:] * weights[:-1] / (weights[1:] + weights[:-1])
    pair = loss.argmin() + np.arange(2)
    energy = cluster.energy + np.average(offsets[pair], weights=weights[pair])
    return model.without(cluster.members[order[pair]]).plus(energy, weights[pair].sum())
