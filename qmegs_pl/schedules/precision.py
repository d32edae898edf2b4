"""Deepens in rounds until every interval is within a precision.

A shallow survey finds every peak of at least ``min_weight``. Each later round is up to four times
deeper, with just the shots that the lightest peak of interest needs. At a cap on the depth, rounds
add shots instead.
"""

import math

import numpy as np

from .._checks import MAX_SHOTS, Array
from ..execution.bill import Budget
from ..execution.runner import Runner
from ..inference.clusters import Cluster
from ..inference.misfit import overdispersed
from ..inference.peaks import quantile
from ..inference.scan import Scan
from . import gaussian
from .deepening import SURVEY_GRID, Deepening, Refused
from .settings import Settings

_GROWTH = 4.0
# Each round shows the lightest weight of interest at this many standard errors, so that a peak
# seldom jumps to another lobe.
_SIGNAL_TO_NOISE = 5.5
# With a smaller growth the earlier rounds help more, so less is needed for the same safety.
_CAUTIOUS = (2.2, 4.2)
# The survey's depth is this share of 1 / precision.
_SURVEY = 1 / 48
_SURVEY_SHOTS = 1000
# The survey may take this share of a budget, so that some is left for depth.
_SURVEY_BUDGET = 1 / 3
# A lower min_weight would need millions of shots a round.
_LIGHTEST = 0.005
# Distinct times in a round, unless n_samples is given. Vendors charge for each circuit.
_TIMES, _FEWEST_TIMES, _MOST_TIMES = 64, 24, 2000
# Aim this much past the precision, since one more round costs more than the margin.
_MARGIN = 1.1
# Without a budget, a run at a capped depth stops at this many shots.
_SHOT_LIMIT, _PAID_SHOT_LIMIT = 1e12, 1e7
# Where nearby levels could move a peak by this many standard errors, more shots mostly find more
# levels, and the interval hardly narrows.
_HEMMED_IN = 10
_MAX_ROUNDS = 80
# Phases E·t keep four digits at this precision relative to the energy.
_FINEST = 1e-12


def run(runner: Runner, settings: Settings) -> tuple[list[str], Deepening]:
    precision, experiment = settings.precision, runner.experiment
    assert precision is not None
    low, high = settings.window or experiment.window(1 / precision) or (-np.pi, np.pi)
    if precision < _FINEST * max(-low, high):
        raise ValueError(
            f"precision is {precision:g}, past the limit of {_FINEST:g} times the largest energy."
        )
    cap = np.inf if settings.depth is None else settings.sigma * settings.depth
    deepest = min(cap, 0.5 / precision)
    runner.check_ahead(deepest, _split(runner, settings, 1, 1)[1])
    t_max = float(np.clip(_SURVEY / precision * (high - low), *SURVEY_GRID)) / (high - low)
    t_max = min(max(t_max, 32) if experiment.integer_times else t_max, cap)
    depth = t_max / settings.sigma
    first = gaussian.propose(
        runner, settings, depth, *_split(runner, settings, _SURVEY_SHOTS, 2 * _TIMES)
    )
    rounds = Deepening(runner, settings, first)
    warnings = _survey(rounds, depth, deepest / settings.sigma)
    try:
        warnings += _deepen(rounds, max(precision - experiment.bias, precision / 4), cap)
    except Refused as refusal:
        warnings.append(f"The run stopped early. {refusal}")
    return warnings, rounds


def _survey(rounds: Deepening, depth: float, deepest: float) -> list[str]:
    """Add shots at the first depth until no peak that matters can have been missed."""
    runner, settings, scope = rounds.runner, rounds.settings, rounds.scope
    for attempt in range(5):
        clusters, fit = rounds.reader.clusters, rounds.fit
        least = max(scope.min_weight, _LIGHTEST)
        if scope.wanted is not None and len(clusters) >= scope.wanted:
            least = clusters[scope.wanted - 1].weight
        error = np.sqrt(2 / (fit.precisions @ fit.envelope**2))
        unexplained = 1 - fit.model.weights.sum() + 2 * error * np.sqrt(len(fit.model))
        bump = Scan(fit).best([scope.expected])
        if bump is None or min(unexplained, bump.weight + 1.65 * error) < least:
            break
        # The highest bump of noise is about 3.5 standard errors.
        growth = float(np.clip((_SIGNAL_TO_NOISE * error / least) ** 2 - 1, 0.5, 5))
        n = growth * runner.bill(gates=False).n_shots
        times = _times_needed(rounds, n) if settings.shots else growth * len(fit.rows) / 2
        if attempt == 0 and len(clusters) < (scope.wanted or 0) and _GROWTH * depth <= deepest:
            # Too few peaks more often means two that overlap than a faint one, and depth is the
            # cheaper way to find out.
            depth, n, times = _GROWTH * depth, _SURVEY_SHOTS, _TIMES
        try:
            coming = gaussian.propose(
                runner, settings, depth, *_split(runner, settings, n, 2 * times)
            )
            runner.check_budget(runner.bill(coming), share=_SURVEY_BUDGET)
        except ValueError:
            return [
                f"A limit cut the survey short, so peaks lighter than "
                f"{_SIGNAL_TO_NOISE * error:.2g} may be missed."
            ]
        rounds.measure(coming)
    return []


def _deepen(rounds: Deepening, target: float, cap: float) -> list[str]:
    runner, settings = rounds.runner, rounds.settings
    while len(runner.rounds) < _MAX_ROUNDS and rounds.followed:
        depth = rounds.depth
        errors = quantile(rounds.fit, rounds.scope)
        top = min(cap, rounds.coherence_time())
        capped = depth > 0.9 * top
        widest = max(_width(rounds, peak, capped) for peak in rounds.followed)
        if widest <= target or rounds.ignores_damping():
            break
        if capped:
            if stop := _add_shots(rounds, min(depth, top), _MARGIN * widest / target):
                return [stop]
            continue

        # A peak lighter than the tail is dear to follow, and is often a clump of the tail that
        # falls apart a little deeper. Smaller steps find that out sooner, and need fewer shots.
        weights = [peak.weight for peak in rounds.followed]
        growth, clear = (
            _CAUTIOUS
            if min(weights) < 1 - sum(weights) or settings.decay
            else (_GROWTH, _SIGNAL_TO_NOISE)
        )
        n = 2 * (clear / _lightest(rounds)) ** 2
        goal = _MARGIN * _width_at_unit_depth(rounds, n, errors) / target
        if goal < 1.3 * depth or not settings.shots:
            goal = depth * max(_MARGIN * widest / target, 1.3)
        # A damping that is not yet clear is approached with care.
        goal = min(goal, top, max(1 / (rounds.fit.model.rate or 1e-300), 1.5 * depth))
        steps = max(math.ceil(math.log(goal / depth) / math.log(growth) - 0.1), 1)
        deeper = min(depth * (goal / depth) ** (1 / steps) * (1 + 1e-12), top)
        n_times, shots = _split(runner, settings, n, _times_needed(rounds, n))
        rounds.measure(rounds.propose(*rounds.pairs(n_times, deeper / _GROWTH, deeper), shots))
    return []


def _width(rounds: Deepening, peak: Cluster, capped: bool) -> float:
    """The half-width that the next round can narrow. Only depth can rule out a doublet."""
    reader = rounds.reader
    if not capped:
        return sum(reader.account(peak, True).values()) + abs(reader.rival(peak) or 0)
    parts = reader.account(peak, False)
    return parts["shots"] + (0 if peak.members.size > 1 else reader.crowding(peak))


def _lightest(rounds: Deepening) -> float:
    """The weight that a round must show: the lightest peak's, or that of a partner inside one."""
    weights = [peak.weight for peak in rounds.followed]
    partners = [(rounds.reader.share(peak), peak.weight) for peak in rounds.followed]
    floor = 2 * rounds.scope.min_weight
    if not rounds.counted:
        weights += [max(share * weight, floor) for share, weight in partners]
    return max(min(weights), _LIGHTEST)


def _width_at_unit_depth(rounds: Deepening, n: float, errors: float) -> float:
    """The widest half-width that a round of n shots would leave, times its depth.

    For its times, the root mean square is 0.66 of the depth, and t² varies by 0.35 of its square.
    """
    widths = []
    for peak in rounds.followed:
        signal = peak.weight * np.sqrt(n / 2)
        hidden = (1 / rounds.reader.share(peak) - 1) * errors / (0.35 * signal)
        widths.append(errors / (0.66 * signal) + np.sqrt(hidden))
    return float(max(widths))


def _add_shots(rounds: Deepening, depth: float, shrink: float) -> str | None:
    """A round at the same depth that cuts the errors by a factor, or the reason for none."""
    runner, settings, fit = rounds.runner, rounds.settings, rounds.fit
    information = (fit.precisions * fit.envelope**2) @ fit.rows.times**2
    fading = fit.model.envelope(depth)
    n = (shrink**2 - 1) * information / (0.58 * depth * fading) ** 2
    limit = _PAID_SHOT_LIMIT if runner.experiment.paid else _SHOT_LIMIT
    # A tail too rich to be modelled is noise that only more distinct times can average away.
    useful = 4 * _MOST_TIMES / max(fit.tail[0], 1e-300)
    reader = rounds.reader
    if any(reader.crowding(peak) > _HEMMED_IN * peak.stderr for peak in rounds.followed):
        return "At this depth nearby levels limit the accuracy, and more shots would be wasted."
    if len(fit.rows) > 8 * _MOST_TIMES and (n > useful or not settings.shots):
        return "At this depth the tail limits the accuracy, and more shots would be wasted."
    if not settings.shots:
        rows, shots = rounds.pairs(min(len(fit.rows), _MOST_TIMES), 0, depth), 0
    elif n > limit and runner.options.budget in (None, Budget()):
        return (
            f"At times up to {depth:.3g} the precision needs about {n:.1e} more shots, past the "
            f"limit of {limit:.0e} for a run without a budget."
        )
    else:
        # Small steps let the fit take in each weak peak of the tail as it emerges from the noise.
        n = min(n, useful, 30 * runner.bill(gates=False).n_shots)
        rows, shots = _largest_affordable(rounds, depth, n)
    rounds.measure(rounds.propose(*rows, shots))
    return None


def _largest_affordable(
    rounds: Deepening, depth: float, n: float
) -> tuple[tuple[Array, Array], int]:
    for share in 0.5 ** np.arange(6):
        n_times, shots = _split(
            rounds.runner, rounds.settings, share * n, _times_needed(rounds, share * n)
        )
        rows = rounds.pairs(n_times, 0, depth)
        try:
            rounds.propose(*rows, shots)
        except Refused:
            continue
        break
    return rows, shots


def _times_needed(rounds: Deepening, n: float) -> float:
    """Enough distinct times for all the parameters, and for the tail to stay below shot noise."""
    fit = rounds.fit
    return max(_TIMES, 8 * len(fit.model), min(fit.tail[0] * n, len(fit.rows)) * overdispersed(fit))


def _split(runner: Runner, settings: Settings, n: float, times: float) -> tuple[int, int]:
    """The number of times, and the shots for each row, that make up n shots."""
    fewest, most = runner.experiment.shot_range
    fewest = max(fewest, settings.shots)
    if not settings.shots:
        return settings.n_samples or int(min(times, _MOST_TIMES)), 0
    count = settings.n_samples or int(min(times, _MOST_TIMES, max(n / (2 * fewest), _FEWEST_TIMES)))
    shots = int(np.clip(n // (2 * count), fewest, min(most, MAX_SHOTS)))
    # Rounding the shots down and the times up wastes the least.
    return settings.n_samples or max(count, min(math.ceil(n / (2 * shots)), 2 * _MOST_TIMES)), shots
