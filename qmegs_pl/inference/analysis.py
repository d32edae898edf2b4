"""The classical side in one call: from a signal to peaks and warnings."""

from dataclasses import replace

import numpy as np

from .._checks import Window
from ..signal import Signal
from .clusters import Cluster, lobe
from .damping import fitted_damping, ignored_damping
from .filtered_search import grid_peaks
from .peaks import Peak, PeakReader, half_width
from .result import Result
from .rows import Rows
from .scope import Scope, aliasing_period
from .search import WIDE, search
from .tracking import followed_range, replay

_ADVICE = {
    "insignificant": "cannot be told from noise, and must not be quoted. Ask for fewer "
    "eigenvalues, or take more samples",
    "unresolved": "is wider than one eigenvalue can explain, so its interval covers a cluster. "
    "A greater depth would split it",
    "crowded": "has other levels within its own width, which could have moved it, so its interval "
    "is widened. A greater depth would clear it",
    "ambiguous": "has a rival position that fits almost as well, and its interval covers both. "
    "Measure both quadratures, at more distinct times",
    "window_edge": "lies at the edge of the window. Widen the window",
}


def signal_depth(signal: Signal) -> float:
    """The signal's depth, or its longest time if it records none."""
    return signal.depth or signal.cost.t_max


def choose_window(signal: Signal, window: Window | None) -> tuple[Window, float | None]:
    """The window to search and the period of energy, if it has one."""
    period = aliasing_period(signal.times)
    if signal.integer_times:
        period = period or 2 * np.pi
    half = np.pi if period is None or signal.integer_times else period / 2
    return window or signal.window or (-half, half), period


def analyse(
    signal: Signal, scope: Scope, *, depth: float, alpha: float, q: float | None = None
) -> Result:
    """Find the peaks. With ``q``, they are Algorithm 2's grid points."""
    if not signal.times.any():
        raise ValueError("Every time in the signal is 0, which says nothing about energies.")
    if signal.rounds.any():
        *_, (_, fit) = replay(signal, scope)
        searched = followed_range(fit, scope)
    else:
        fit = search(Rows.of(signal), scope)
        searched = min(scope.width, scope.period or np.inf)
    deepening = signal.precision is not None and bool(signal.rounds.any())
    damping = (
        fitted_damping(fit) if scope.damped else ignored_damping(fit, scope, deepening=deepening)
    )
    reader = PeakReader(signal, fit, scope, alpha / depth, searched, damping)
    if q is None:
        return read(reader)
    n = len(reader.dominant()) if scope.wanted is None else scope.wanted
    points = np.empty(0)
    if n:
        period = scope.period if signal.integer_times else None
        points = grid_peaks(
            signal, n, window=scope.window, depth=depth, alpha=alpha, q=q, period=period
        )
    return _conclude(reader, reader.at_grid_points(points))


def read(reader: PeakReader) -> Result:
    """The refined peaks, filled up to the number wanted."""
    found: list[tuple[Peak, Cluster | None]] = [(reader.peak(c), c) for c in reader.dominant()]
    missing = (reader.scope.wanted or 0) - len(found)
    found += [(peak, None) for peak in reader.fillers([peak for peak, _ in found], missing)]
    return _conclude(reader, found)


def _conclude(reader: PeakReader, found: list[tuple[Peak, Cluster | None]]) -> Result:
    found = sorted(found, key=lambda pair: pair[0].eigenvalue)
    total = sum(peak.weight for peak, cluster in found if cluster)
    # Noise can push the fitted weights past 1 in sum, which no state's can be.
    peaks = tuple(replace(peak, weight=peak.weight / max(total, 1.0)) for peak, _ in found)
    real = [cluster for _, cluster in found if cluster]
    tail = max(1 - total, 0.0)
    warnings = [
        f"The peak at {peak.eigenvalue:.6g} {_ADVICE[flag]}."
        for peak in peaks
        for flag in (["insignificant"] if "insignificant" in peak.flags else peak.flags)
        if flag in _ADVICE
    ]
    warnings += _spectrum_warnings(reader, real, tail)
    precision = reader.signal.precision
    widest = max((half_width(peak) for peak, cluster in found if cluster), default=0.0)
    if precision and widest > precision:
        warnings.append(
            f"The precision of {precision:g} was not reached: the widest interval is ±{widest:.2g}."
        )
    notes = []
    if real:
        # Two equal eigenvalues d apart have variance d²/4. This d is caught five times in six.
        blur = 2 * np.sqrt((WIDE + 1) * max(cluster.spread_error for cluster in real))
        blur = min(blur, lobe(reader.fit))
        notes.append(f"Eigenvalues less than {blur:.1g} apart may be seen as one, at their mean.")
    assumed = reader.signal.window is None and reader.scope.period is None
    if assumed and reader.scope.window == (-np.pi, np.pi):
        notes.append("The data gives no bounds on the spectrum, so only (-π, π) was searched.")
    if (damping := reader.damping) is not None:
        rate = f"{damping.rate:.3g} ± {damping.error:.1g}"
        limit = f"Shots at times beyond {1 / damping.rate:.3g} are wasted." if damping.rate else ""
        if not reader.scope.damped:
            warnings.append(
                f"The signal decays at a rate of {rate}, and this fit ignores the damping. "
                f"Fit it again with decay=True. {limit}"
            )
        elif real:
            wasted = (damping.rate - 2 * damping.error) * reader.fit.rows.t_max > 2
            (warnings if wasted else notes).append(f"The decay rate is {rate}. {limit}".strip())
    if (period := reader.scope.period) is not None:
        low, high = reader.scope.search_window(0)
        aliasing = (
            f"The times are in steps of {2 * np.pi / period:.6g}, so energies alias: they are "
            f"known modulo {period:.6g}, and reported in the window ({low:.6g}, {high:.6g})."
        )
        (warnings if reader.scope.width > period * 1.001 else notes).append(aliasing)
    return Result(
        peaks,
        tuple(cluster for _, cluster in found),
        reader.signal,
        reader,
        tail,
        tuple(warnings),
        tuple(notes),
    )


def _spectrum_warnings(reader: PeakReader, real: list[Cluster], tail: float) -> list[str]:
    scope, bias = reader.scope, reader.signal.bias
    if not real:
        heavy = f" with a weight of {scope.min_weight:g} or more" if scope.wanted is None else ""
        return [
            f"No dominant eigenvalue: no significant peak{heavy} lies in the window "
            f"({scope.window[0]:.6g}, {scope.window[1]:.6g}). Check the window, or use a better "
            "state, more samples or a greater depth."
        ]
    warnings = []
    weakest = min(real, key=lambda cluster: cluster.weight)
    noise = np.sqrt(sum(cluster.weight_error**2 for cluster in real) + 3 * weakest.weight_error**2)
    if tail > weakest.weight + noise:
        warnings.append(
            f"The paper's condition p_min > p_tail looks violated: the weakest peak has weight "
            f"{weakest.weight:.2g}, and the tail has {tail:.2g}. Eigenvalues in the tail may be "
            "missed, or may shift a peak that they lie close to."
        )
    room = max(2 * cluster.stderr for cluster in real)
    if reader.signal.shots.any() and bias > max(room, (reader.signal.precision or 0) / 2):
        warnings.append(
            f"The bound on Trotter error, {bias:.2g}, outweighs the statistical error. "
            "A smaller step would narrow the intervals."
        )
    return warnings
