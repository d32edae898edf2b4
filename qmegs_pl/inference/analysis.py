"""The classical side in one call: from a signal to a result."""

from collections.abc import Callable
from dataclasses import replace

from ..signal import Signal, check_one_state, count_states, mean_signal
from . import advice, stand_ins
from .clusters import Cluster
from .filtered_search import grid_peaks
from .multiplets import Multiplet, MultipletReader, alone
from .peaks import Peak, PeakReader
from .result import Result
from .steps import at_step, steps_of
from .tracking import Track


def signal_depth(signal: Signal) -> float:
    """The signal's depth, or its longest time if it records none."""
    return signal.depth or signal.cost.t_max


def analyse(
    signal: Signal,
    track_of: Callable[[Signal], Track],
    *,
    depth: float,
    alpha: float,
    q: float | None = None,
    ranked: bool = False,
) -> Result:
    """Find the peaks. With ``q``, they are Algorithm 2's grid points.

    Args:
        track_of: Gives the track for the rows of one Trotter step.
        ranked: Whether the peaks are to have multiplicities, as those of several states must.
    """
    if not signal.times.any():
        raise ValueError("Every time in the signal is 0, which says nothing about energies.")
    readers, n_states = [], count_states(signal)
    if not ranked:
        check_one_state(n_states)
    elif n_states > 1 and signal.steps.any():
        raise ValueError("A signal of several states must have one Trotter step.")
    for step in reversed(steps_of(signal)):
        part = mean_signal(at_step(signal, step))
        track = track_of(part)
        asked, track = track.scope.decay, track.faulty(part) or track
        fit, scope = track.fit(part), track.scope
        readers.append(PeakReader(part, fit, scope, alpha / depth, track.searched, asked))
    reader = readers.pop()
    reader.finer = readers[::-1]
    found: list[tuple[Peak, Cluster | None]] = []
    if q is None:
        if n_states > 1:
            found += MultipletReader(signal, reader).found()
        else:
            found += [(reader.peak(cluster), cluster) for cluster in reader.dominant()]
        missing = (scope.n_eigenvalues or 0) - len(found)
        found += [
            (peak, None) for peak in stand_ins.fillers(reader, [p for p, _ in found], missing)
        ]
    elif n := scope.n_eigenvalues or len(reader.dominant()):
        period = scope.period if signal.integer_times else None
        window = scope.prior or scope.window
        points = grid_peaks(signal, n, window=window, depth=depth, alpha=alpha, q=q, period=period)
        found = stand_ins.at_grid_points(reader, points)
    if ranked:
        found = [
            (p if isinstance(p, Multiplet) else alone(p, c, reader, n_states), c) for p, c in found
        ]
    found.sort(key=lambda pair: pair[0].eigenvalue)
    total = sum(peak.weight for peak, cluster in found if cluster)
    result = Result(
        # Noise can push the fitted weights past 1 in sum, which no state's can be.
        peaks=tuple(replace(peak, weight=peak.weight / max(total, 1.0)) for peak, _ in found),
        clusters=tuple(cluster for _, cluster in found),
        signal=signal,
        reader=reader,
        tail_weight=max(1 - total, 0.0),
        detection_limit=track.detection_limit,
        fits=track.fits,
    )
    return advice.advised(result)
