"""Spends the Gaussian schedule's evolution time where it tells most.

A shallow Gaussian round finds the peaks. Lean rounds of X, Y pairs then *climb* to the full depth,
each just good enough to fix the fringe at the next. Most of the time goes to three rounds at the
full depth, whose times and phases are chosen from the fit. The constants here are tuned on the
paper's Ising case.
"""

from dataclasses import replace

import numpy as np

from .._checks import Array
from ..errors import LimitError
from ..execution.bill import Bill
from ..execution.runner import Runner
from ..inference.advice import advised
from ..inference.design import most_informative
from ..inference.result import Result
from ..inference.thresholds import Z_POSITIVE
from ..round import Known
from ..sampler import mean_time
from . import gaussian, survey, times
from .driver import Driver
from .settings import Settings
from .state import RunState

Rows = tuple[Array, Array]

# The first round has all the samples at this share of the depth, so it sees the same peaks as the
# Gaussian schedule would, for this share of the cost.
_SURVEY_SHARE = 1 / 25
# The survey and the climb take at most this many rounds.
_MAX_CLIMB = 6
_MOST_GROWTH = 8.0
# Each climbing round is to allow a next one that is this many times deeper.
_NEXT_GROWTH = 2.5
# A round may go as deep as makes the least certain phase this uncertain, in radians. The nearest
# wrong fringe is 2π away.
_PHASE_ERROR = 0.9
# Climbing rounds spread their times down to this share of their depth, to tell fringes apart.
_CLIMB_SHORTEST = 0.6
# The least share of the total time for a climbing round, so that it shows a peak that splits.
_LEAST_CLIMB_SHARE = 0.03
# No climbing round goes past this share of the full depth, where a shot costs too much to be used
# blindly.
_DEEPEST_CLIMB = 0.6
# The shares of what is left that the rounds at full depth take. Each aims the next more finely.
_FINAL_SHARES = (0.14, 0.33, 1.0)
_FEWEST_TIMES = 6
# A fringe within this χ² of the best, or odds of 1 in 1000, is put to the test.
_DELTA_CHI2_RETEST = 13.8

# Chosen rows lie in this top part of the depth, and there are this many candidates for each.
_CHOSEN_SHORTEST = 0.96
_CANDIDATES = 12
# Their band also spans this many beats of the closest peaks, so that it holds every relative phase.
_BAND_BEATS = 2
# With many shots a row, a faint level of the tail can outweigh the noise. Times then spread down to
# this share of the depth.
_WIDE_SHORTEST = 0.3
# Phases are chosen only if the depth spans this many beats.
_LEAST_BEATS = 30
# Rows past this many are repeats, which keeps the choice quick.
_MAX_CHOSEN = 1000


def run(runner: Runner, settings: Settings) -> Result:
    _begin(runner, settings)
    driver = Driver(runner)
    t_max = settings.sigma * settings.given_depth
    stop = ""
    state = replace(driver.state(settings, Known()), cap=t_max)
    # The share of what is left for each round at full depth. None stands for a climbing round.
    shares = list(_FINAL_SHARES)
    top: float | None = None
    while state.targets and shares:
        left = _total_time(state.settings, runner) - sum(
            np.abs(e.times).sum() for e in state.rounds
        )
        climb = _climb(state, runner.generator(), left) if top is None else top
        if isinstance(climb, tuple):
            rows = climb
        else:
            top = min(climb, state.coherence_time)
            rows = _final_round(state, runner, top, left * shares.pop(0), retest=len(shares) < 2)
        at, phases = _within(rows, left)
        if not at.size:
            top = top or state.deepest
            continue
        try:
            coming = driver.propose(state, at, phases, settings.shots)
        except LimitError as refusal:
            stop = str(refusal)
            break
        runner.measure(coming)
        state = replace(driver.state(settings, Known()), cap=t_max)
    runner.finish()
    return advised(settings.analyse(driver.signal(), driver.fits), stop)


def _total_time(settings: Settings, runner: Runner) -> float:
    """The Gaussian schedule's expected t_total, for one shot a row."""
    integer = runner.experiment.integer_times
    return 2 * settings.samples * mean_time(settings.given_depth, settings.sigma, integer)


def _begin(runner: Runner, settings: Settings) -> None:
    """Check the whole run against every limit, and measure its Gaussian round."""
    experiment = runner.experiment
    full = settings.given_depth
    t_max = settings.sigma * full
    runner.check_ahead(t_max, settings.shots)
    runner.check_budget(Bill(t_max, _total_time(settings, runner) * settings.shots))
    low, high = settings.window or experiment.window(t_max) or (-np.pi, np.pi)
    depth = full * max(_SURVEY_SHARE, min(survey.FEWEST_POINTS / (high - low) / t_max, 1 / 4))
    if experiment.integer_times:
        # Fewer distinct powers than this could not tell a few peaks apart.
        depth = min(max(depth, 16 / settings.sigma), full)
    if depth > full / 2 or settings.samples < 4 * _FEWEST_TIMES:
        raise ValueError(
            f"The adaptive schedule needs n_samples of at least {4 * _FEWEST_TIMES}, and for "
            "a black box a depth of at least 32. Raise them, or set schedule='gaussian'."
        )
    runner.measure(gaussian.propose(runner, settings, depth, settings.samples, settings.shots))


def _within(rows: Rows, left: float) -> Rows:
    """The first rows that fit in the time that is left, with no X parted from its Y."""
    at, phases = rows
    n = int(np.searchsorted(np.cumsum(at), left * (1 - 1e-12), side="right"))
    n -= int(n > 0 and phases[n - 1] == 0)
    return at[:n], phases[:n]


def _is_unresolved(state: RunState) -> bool:
    """Whether a peak is known to be wide, or must be since too few have been found."""
    missing = len(state.targets) < (state.settings.n_eigenvalues or 0)
    return missing or any(peak.members.size > 1 for peak in state.targets)


def _climb(state: RunState, rng: np.random.Generator, left: float) -> Rows | float:
    """The next climbing round's rows, or if the climb is over the depth of the last rounds."""
    settings = state.settings
    top = state.deepest
    if len(state.rounds) >= _MAX_CLIMB:
        return top
    if _is_unresolved(state):
        # Lean rounds could not follow a peak as it splits, so the survey goes deeper.
        deeper = 4 * state.depth
        if deeper > 0.7 * top:
            return top
        return times.pairs(state.experiment, rng, settings.samples // 3, 0, deeper)
    stderr = max(peak.stderr for peak in state.targets)
    reach = min(_PHASE_ERROR / stderr, _MOST_GROWTH * state.depth)
    if reach >= top:
        return top
    highest = _DEEPEST_CLIMB * top
    depth = max(min(reach, highest), state.depth)
    next_depth = top if depth >= highest / 1.5 else min(_NEXT_GROWTH * depth, highest)
    mean = (1 + _CLIMB_SHORTEST) / 2 * depth
    information = 1.1 * (next_depth / _PHASE_ERROR) ** 2
    # Each round also shows every peak, or its fit would wander.
    n_pairs = max(
        max((information - peak.stderr**-2) / mean**2, Z_POSITIVE**2) / peak.weight**2
        for peak in state.targets
    )
    whole = left + sum(np.abs(each.times).sum() for each in state.rounds)
    least = max(_LEAST_CLIMB_SHARE * whole / (2 * mean), _FEWEST_TIMES)
    n_times = max(n_pairs / max(settings.shots, 1), least)
    if 2 * n_times * mean > left / 2:
        # The weakest peak is too weak to be followed deeper in this time.
        return float(depth)
    return times.pairs(state.experiment, rng, int(n_times), _CLIMB_SHORTEST * depth, depth)


def _final_round(state: RunState, runner: Runner, top: float, time: float, retest: bool) -> Rows:
    """Rows at the full depth that take about a total time."""
    if _is_unresolved(state):
        # Rows chosen for one energy cannot show what else a peak holds.
        n_times = int(0.9 * time / top) + 1
        return times.pairs(state.experiment, runner.generator(), n_times, 0.2 * top, top)
    retests = _retests(state, runner, top, time / 2) if retest else []
    chosen = _chosen(state, runner, int(1.03 * time / top) + 2, top)
    at, phases = np.concatenate([*retests, chosen], axis=1)
    return at, phases


def _retests(state: RunState, runner: Runner, top: float, most: float) -> list[Rows]:
    """For each peak that has a likely other fringe, pairs at a time where the two disagree."""
    rows = []
    for peak in state.targets:
        if offset := abs(state.fitted.secondary_mode(peak, _DELTA_CHI2_RETEST)):
            time = min(1.15 * np.pi / offset, top)
            contrast = 2 * peak.weight * np.sin(min(offset * time, np.pi) / 2)
            needed = 2 * _DELTA_CHI2_RETEST / (max(state.settings.shots, 1) * contrast**2)
            n_times = int(min(needed, most / (2 * time * len(state.targets)))) + 1
            rows.append(
                times.pairs(state.experiment, runner.generator(), n_times, 0.7 * time, time)
            )
    return rows


def _chosen(state: RunState, runner: Runner, n_rows: int, depth: float) -> Rows:
    """The most informative rows near a depth, or pairs where choosing would be unsafe.

    Chosen rows repeat with the beat of the closest peaks. Over only a few beats, a level of the
    tail stays in step with them, and shifts the peaks where random rows would see it as noise.
    """
    experiment = state.experiment
    shots = max(state.settings.shots, 1)
    energies = np.sort([peak.energy for peak in state.targets])
    closest = np.diff(energies).min(initial=state.fitted.options.width / 10)
    beats = closest * depth / (2 * np.pi)
    if not experiment.any_phase or beats < _LEAST_BEATS:
        n_times = max(n_rows // 2, 1)
        return times.pairs(experiment, runner.generator(), n_times, _WIDE_SHORTEST * depth, depth)
    # One peak needs no choice of times, and with many shots a row it would not be safe.
    shortest = _WIDE_SHORTEST if shots > 1 else 2 * _WIDE_SHORTEST
    n_candidates = n_distinct = min(n_rows, _MAX_CHOSEN)
    if shots == 1 and energies.size > 1:
        shortest = float(np.clip(1 - _BAND_BEATS / beats, _WIDE_SHORTEST, _CHOSEN_SHORTEST))
        n_candidates *= _CANDIDATES
    drawn = runner.generator(2).uniform(shortest * depth, depth, n_candidates)
    candidates = times.runnable(experiment, drawn, depth)
    at, phases = most_informative(
        state.fitted.fit, state.targets, candidates, n_distinct, shots * n_rows // n_distinct
    )
    return np.resize(at, n_rows), np.resize(phases, n_rows)
