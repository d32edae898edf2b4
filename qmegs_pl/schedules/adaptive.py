"""Spends the Gaussian schedule's evolution time where it tells most.

A shallow Gaussian round finds the peaks. Lean rounds of X, Y pairs then climb to the full depth,
each just good enough to fix the fringe at the next. Most of the time goes to three rounds at the
full depth, whose times and phases are chosen from the fit.
"""

import numpy as np

from .._checks import Array
from ..execution.bill import Bill
from ..execution.runner import Runner
from ..inference.thresholds import ALPHA_GOF, Z_POSITIVE
from ..sampler import _mean_time
from . import gaussian
from .deepening import GROWTH, SURVEY_GRID, WARY_GROWTH, Deepening, Refused
from .settings import Settings
from .sizes import TRIES

# The first round has all the samples at this share of the depth, so it sees the same peaks as the
# Gaussian schedule would, for this share of the cost.
_SURVEY = 1 / 25
# A round may go as deep as makes the least certain phase this uncertain, in radians. The nearest
# wrong fringe is 2π away.
_PHASE_ERROR = 0.9
# Climbing rounds spread their times down to this share of their depth, to tell fringes apart.
_SPREAD = 0.6
# The least share of the budget for a climbing round, which is its watch for a splitting peak.
_WATCH = 0.03
# No climbing round goes past this share of the full depth, where a shot costs too much to be used
# blindly.
_LAST_RUNG = 0.6
# The shares of what is left that the rounds at full depth take. Each aims the next more finely.
_SHARES = (0.14, 0.33, 1.0)
_FEWEST_TIMES = 6
# A rival fringe within this χ² of the best is put to the test.
_SURE = float(-2 * np.log(ALPHA_GOF))


def run(runner: Runner, settings: Settings) -> tuple[list[str], Deepening]:
    experiment, shots = runner.experiment, max(settings.shots, 1)
    t_max = settings.sigma * settings.given_depth
    # The Gaussian schedule's expected t_total, for one shot a row.
    total = (
        2
        * settings.samples
        * _mean_time(settings.given_depth, settings.sigma, experiment.integer_times)
    )
    runner.check_ahead(t_max, settings.shots)
    runner.check_budget(Bill(t_max, total * settings.shots))
    low, high = settings.window or experiment.window(t_max) or (-np.pi, np.pi)
    depth = max(_SURVEY, min(SURVEY_GRID[0] / (high - low) / t_max, 1 / 4)) * settings.given_depth
    if experiment.integer_times:
        # Fewer distinct powers than this could not tell a few peaks apart.
        depth = min(max(depth, 16 / settings.sigma), settings.given_depth)
    if depth > settings.given_depth / 2 or settings.samples < 4 * _FEWEST_TIMES:
        raise ValueError(
            f"The adaptive schedule needs n_samples of at least {4 * _FEWEST_TIMES}, and for "
            "integer powers a depth of at least 32. Use the Gaussian schedule."
        )
    first = gaussian.propose(runner, settings, depth, settings.samples, settings.shots)
    rounds, left = Deepening(runner, settings, first), total - np.abs(first.times).sum()

    def spend(*parts: tuple[Array, Array]) -> None:
        nonlocal left
        times, phases = np.concatenate(parts, axis=1)
        n = int(np.searchsorted(np.cumsum(times), left * (1 - 1e-12), side="right"))
        n -= int(n > 0 and phases[n - 1] == 0)
        if n:
            coming = rounds.propose(times[:n], phases[:n], settings.shots)
            rounds.measure(coming)
            left -= np.abs(coming.times).sum()

    try:
        while rounds.followed and len(runner.rounds) < TRIES:
            top = min(t_max, rounds.coherence_time())
            if rounds.unresolved:
                # Lean rounds could not follow a peak as it splits, so the survey goes deeper.
                if 4 * rounds.depth > 0.7 * top:
                    break
                spend(rounds.pairs(settings.samples // 3, 0, 4 * rounds.depth))
                continue
            error = max(peak.stderr for peak in rounds.followed)
            reach = min(_PHASE_ERROR / error, 2 * GROWTH * rounds.depth)
            if reach >= top:
                break
            depth = max(min(reach, _LAST_RUNG * top), rounds.depth)
            goal = (
                top
                if depth >= _LAST_RUNG * top / 1.5
                else min(WARY_GROWTH * depth, _LAST_RUNG * top)
            )
            mean, needed = (1 + _SPREAD) / 2 * depth, 1.1 * (goal / _PHASE_ERROR) ** 2
            # Each round also shows every peak, or its fit would wander.
            n = max(
                max((needed - peak.stderr**-2) / mean**2, Z_POSITIVE**2) / peak.weight**2
                for peak in rounds.followed
            )
            n = max(n / shots, _WATCH * total / (2 * mean), _FEWEST_TIMES)
            if 2 * n * mean > left / 2:
                # The weakest peak is too weak to be followed deeper on this budget.
                top = depth
                break
            spend(rounds.pairs(int(n), _SPREAD * depth, depth))
        if not rounds.followed:
            return [], rounds
        for share in _SHARES:
            top = min(top, rounds.coherence_time())
            if rounds.unresolved:
                # Rows chosen for one energy cannot show what else a peak holds.
                spend(rounds.pairs(int(0.9 * share * left / top) + 1, 0.2 * top, top))
                continue
            watch = [] if share == _SHARES[0] else _rechecks(rounds, top, left * share / 2)
            spend(*watch, rounds.chosen(int(1.03 * share * left / top) + 2, top, shots))
    except Refused as refusal:
        return [f"The run stopped early. {refusal}"], rounds
    return [], rounds


def _rechecks(rounds: Deepening, top: float, most: float) -> list[tuple[Array, Array]]:
    """For each peak that has a rival fringe, pairs at the time where the two are out of phase."""
    rows, shots = [], max(rounds.settings.shots, 1)
    for peak in rounds.followed:
        if rival := rounds.reader.rival(peak, _SURE):
            time = min(1.15 * np.pi / abs(rival), top)
            n = (
                2
                * _SURE
                / (4 * shots * (peak.weight * np.sin(min(abs(rival) * time, np.pi) / 2)) ** 2)
            )
            n = min(n, most / (2 * time * len(rounds.followed)))
            rows.append(rounds.pairs(int(n) + 1, 0.7 * time, time))
    return rows
