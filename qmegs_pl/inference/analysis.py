"""The classical side in one call: from a signal's fits to a result."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

from ..signal import Signal, count_states
from . import placeholders
from .clusters import Cluster
from .error_budget import ErrorBudget
from .filtered_search import grid_peaks
from .multiplets import JointFit, Multiplet, Rank, rank_one
from .peaks import Peak, peak_of
from .result import Result
from .round_fit import RoundFit
from .zero_step import budget_at_zero_step


class _Found(NamedTuple):
    budget: ErrorBudget
    cluster: Cluster | None = None
    rank: Rank | None = None


def signal_depth(signal: Signal) -> float:
    """The signal's depth, or its longest time if it records none."""
    return signal.depth or signal.cost.t_max


def analyse(
    signal: Signal,
    fits: Sequence[RoundFit],
    *,
    depth: float,
    alpha: float,
    q: float | None = None,
    ranked: bool = False,
    precision: float | None = None,
) -> Result:
    """The peaks of a signal, with no warnings yet.

    Args:
        fits: The fit at each of the signal's Trotter steps, longest first.
        depth: The paper's T.
        alpha: The paper's α.
        q: The paper's q, if the peaks are to be Algorithm 2's grid points.
        ranked: Whether the peaks are to have multiplicities, as those of several states must.
    """
    main, *finer = (each.with_undeclared_noise() or each for each in fits)
    options = main.options
    block = alpha / depth
    n_states = count_states(signal)
    lack_of_fit = next(filter(None, (each.lack_of_fit for each in (main, *finer))), None)
    if q is not None:
        found = _algorithm_2(signal, main, finer, depth=depth, alpha=alpha, q=q)
    else:
        if n_states > 1:
            joint = JointFit(signal, main, finer)
            found = [_Found(*each) for each in joint.reported()]
            lack_of_fit = joint.lack_of_fit
        else:
            found = [_Found(budget_at_zero_step(each, main, finer), each) for each in main.reported]
        taken = [options.wrap(each.budget.value) for each in found]
        n_missing = (options.n_eigenvalues or 0) - len(found)
        found += map(_Found, placeholders.highest_bumps(main, taken, n_missing, block))
    total = sum(min(each.budget.weight, 1.0) for each in found if each.cluster)

    def peak(each: _Found) -> Peak:
        plain = peak_of(each.budget, main, block)
        if ranked:
            plain = _multiplet(plain, each, n_states, options.confidence)
        # Noise can push the fitted weights past 1 in sum, which no state's can be.
        return replace(plain, weight=plain.weight / max(total, 1.0))

    pairs = sorted(((peak(each), each) for each in found), key=lambda pair: pair[0].eigenvalue)
    return Result(
        peaks=tuple(peak for peak, _ in pairs),
        budgets=tuple(each.budget for _, each in pairs),
        clusters=tuple(each.cluster for _, each in pairs),
        signal=signal,
        main=main,
        finer=tuple(finer),
        block=block,
        precision=precision,
        lack_of_fit=lack_of_fit,
        tail_weight=max(1 - total, 0.0),
        detection_limit=main.detection_limit,
    )


def _algorithm_2(
    signal: Signal,
    main: RoundFit,
    finer: Sequence[RoundFit],
    *,
    depth: float,
    alpha: float,
    q: float,
) -> list[_Found]:
    options = main.options
    n_peaks = options.n_eigenvalues or len(main.reported)
    if not n_peaks:
        return []
    points = grid_peaks(
        signal,
        n_peaks,
        window=options.prior or options.window,
        depth=depth,
        alpha=alpha,
        q=q,
        period=options.period if signal.integer_times else None,
    )
    block = alpha / depth
    budgets = {
        each: budget_at_zero_step(each, main, finer)
        for each in main.in_window
        if abs(options.difference(points, each.energy)).min() < block
    }
    return [_Found(*each) for each in placeholders.at_grid_points(main, budgets, points, block)]


def _multiplet(peak: Peak, found: _Found, n_states: int, confidence: float) -> Multiplet:
    weight_stderr = found.cluster.weight_stderr if found.cluster else 0.0
    rank = found.rank or rank_one(peak.weight, weight_stderr, n_states, confidence)
    if found.budget.insignificant:
        rank = rank._replace(multiplicity=0)
    return Multiplet(**asdict(peak), **rank._asdict())
