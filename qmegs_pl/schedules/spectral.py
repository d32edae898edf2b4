"""The times and shots that give a broadened spectrum to a precision, for the least cost.

Shots follow a Gaussian in time, so a precision takes about (1.96 / precision)² of X and of Y.
They are spent either on an even grid or at random times. A grid has few circuits and no noise but
its shots. Random times are for a spectrum whose bounds are unknown, or very many widths apart.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcinv

from .. import _checks
from .._checks import Array
from ..errors import LimitError
from ..execution.bill import Bill
from ..execution.experiment import Experiment
from ..execution.runner import Runner
from ..inference.broadened import Z_95, trotter_error
from ..inference.quadrature import LINE_REACH, time_density
from ..round import Known, Round
from ..sampler import integer_times, mean_time, real_times
from ..signal import Signal, both_quadratures
from ..sources.base import BIAS_SHARE
from .times import both_ways

# The times are cut off where that adds this share of a standard error. They grow only as the root
# of its logarithm, so it is cheap to make small.
_CUT_OFF_SHARE = 0.05
# A vendor's fee for a circuit, in shots. Their price lists put it between a few and some hundreds.
_FEE_SHOTS = 50
# The candidates for how many times more shots the shortest time of a grid has than the longest.
_SHOT_RATIOS = np.geomspace(1, 64, 25)
# Random times need this much more than the shots' own variance. Two equal lines have 1/8 more
# midway between them, and uneven weights add up to 1/12.
_RANDOM_EXCESS = 1.22
# Fewer random times would leave their variance poorly known.
_FEWEST_RANDOM_TIMES = 200
# A round is repeated at most this often, to keep within a limit on a circuit's shots.
_MOST_REPEATS = 1000


class Design(NamedTuple):
    """X and Y at some times, with the same shots for each, in so many equal rounds.

    A time that is listed more than once is still one circuit, with more shots.
    """

    times: Array
    shots: int
    repeats: int = 1


def tolerance(width: float, precision: float) -> float:
    """The bound on Trotter error in energy that moves the curve by a share of a standard error."""
    return BIAS_SHARE * (precision / Z_95) / trotter_error(1.0, width)


def bill(runner: Runner, width: float, precision: float) -> Bill:
    """What `run` would cost."""
    design = _design(runner, width, precision)
    return runner.bill(*[_proposed(runner, design, width)] * design.repeats)


def run(runner: Runner, width: float, precision: float) -> Signal:
    """Measure every round, if the budget allows all of them."""
    design = _design(runner, width, precision)
    if design.repeats > 1:
        rounds = [_proposed(runner, design, width)] * design.repeats
        runner.check_budget(runner.bill(*rounds, gates=runner.counts_gates))
    for _ in range(design.repeats):
        signal = runner.measure(_proposed(runner, design, width))
    return signal


def _proposed(runner: Runner, design: Design, width: float) -> Round:
    experiment = runner.experiment
    rows = both_ways(*both_quadratures(design.times), experiment)
    known = Known(depth=1 / width, window=experiment.window(1 / width))
    return runner.propose(*rows, design.shots, known)


def _design(runner: Runner, width: float, precision: float) -> Design:
    experiment = runner.experiment
    stderr = precision / Z_95
    # The longest time, in units of 1 / width.
    sigma = float(np.sqrt(2) * erfcinv(_CUT_OFF_SHARE * stderr))
    n_times, shots = _random_size(experiment, width, stderr, sigma)
    mean = mean_time(1 / width, sigma, experiment.integer_times)
    fee = _FEE_SHOTS * mean * experiment.circuit_fee
    random_cost = n_times * (shots * mean + fee)
    grids = _grid_designs(experiment, width, stderr, sigma)
    best = min(grids, key=lambda grid: _cost(grid, fee), default=None)
    affordable = n_times <= _checks.MAX_SAMPLES
    if best and (_cost(best, fee) <= random_cost or not (affordable and mean)):
        return best
    if not affordable:
        raise LimitError(
            f"A precision of {precision:g} needs {n_times:,} times, past the limit of "
            f"{_checks.MAX_SAMPLES:,}. Ask for less precision."
        )
    draw = integer_times if experiment.integer_times else real_times
    return Design(draw(n_times, 1 / width, sigma=sigma, random_state=runner.generator()), shots)


def _cost(design: Design, fee: float) -> float:
    """The total evolution time of one phase, with each circuit's fee counted as more of it."""
    n_circuits = np.unique(design.times).size
    return design.repeats * (design.shots * float(design.times.sum()) + fee * n_circuits)


def _random_size(
    experiment: Experiment, width: float, stderr: float, sigma: float
) -> tuple[int, int]:
    """The number of random times, and the shots at each.

    With s shots a time has a variance of at most (1 + 1/s) / 2, and a cost of s + fee. The product
    is least at s = sqrt(fee).
    """
    cheapest = round(_FEE_SHOTS**0.5) if experiment.circuit_fee else 1
    shots = int(max(min(cheapest, experiment.most_shots(sigma / width)), experiment.shot_range[0]))
    n_times = math.ceil(_RANDOM_EXCESS * (1 + 1 / shots) / 2 / stderr**2)
    return max(n_times, _FEWEST_RANDOM_TIMES), shots


def _grid_designs(
    experiment: Experiment, width: float, stderr: float, sigma: float
) -> list[Design]:
    """Ways to share the shots over a grid, each of which reaches the standard error."""
    if (grid := _grid(experiment, width, sigma)) is None:
        return []
    times, spacing = grid
    density = time_density(times, width)
    # Z(0) is known, so it has no variance.
    squared_weights = (spacing * density * (times > 0)) ** 2
    # A circuit of one shot is never worth a fee.
    fewest = max(experiment.shot_range[0], 2 if experiment.circuit_fee else 1)
    designs: list[Design] = []
    for ratio in _SHOT_RATIOS:
        # A vendor's job has one number of shots, so powers of two keep the jobs few.
        counts = 2 ** np.round(np.log2(np.maximum(ratio * density / density[0], 1))).astype(int)
        needed = float(np.sum(squared_weights / counts)) / stderr**2
        most = _most_shots(experiment, times, counts)
        repeats = max(math.ceil(needed / max(most, 1)), 1)
        shots = int(max(math.ceil(needed / repeats), fewest))
        # The first design is kept whatever its shots, so that the device gives its own refusal.
        allowed = shots <= most or not designs
        if allowed and repeats <= _MOST_REPEATS and counts.sum() <= _checks.MAX_SAMPLES:
            designs.append(Design(times.repeat(counts), shots, repeats))
    return designs


def _grid(experiment: Experiment, width: float, sigma: float) -> tuple[Array, float] | None:
    """The widest-spaced times at which no line has an alias near the bounds, and their spacing."""
    if experiment.integer_times:
        spacing = 1.0
        first = 0.0
    elif window := experiment.window(1 / width):
        spacing = 2 * np.pi / (window[1] - window[0] + 2 * LINE_REACH * width)
        # Midpoints leave out Z(0), which would be assumed and not measured.
        first = spacing / 2
    else:
        return None
    n_times = max(math.ceil((sigma / width - first) / spacing + 0.5), 2)
    if n_times > _checks.MAX_SAMPLES:
        return None
    return first + spacing * np.arange(n_times), spacing


def _most_shots(experiment: Experiment, times: Array, counts: Array) -> float:
    """The most shots that each listing of a time may have. A longer circuit may allow fewer."""
    limits = (
        min(experiment.most_shots(times[counts == count][-1] or 1.0), _checks.MAX_SHOTS) // count
        for count in np.unique(counts)
    )
    return float(min(limits))
