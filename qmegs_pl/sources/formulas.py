"""Chooses the product formula that reaches a precision in the fewest gates.

One step is run alone if a bound on its error allows a long enough one. Otherwise three are run, and
each level's own shift is measured, which needs no bound and no classical solution.
"""

import numpy as np

from .._checks import Array
from ..circuits.tapes import MAX_STEPS
from ..execution.experiment import Stepping
from ..inference.steps import MOST_SHIFT, remainder
from .problems import TrotterProblem
from .trotter_error import on_ladder

# The longest step keeps to this share of the one at which levels fold.
_UNFOLDED = 0.72
# The Trotter part that is aimed at, in units of the precision.
_REMAINDER = 0.25
# Three steps cost about this many times the gates of the longest alone: for one heavy level, for a
# spectrum whose peaks every step must resolve, and in the deepest circuit.
_SIMPLE = 6.0
_RICH = 8.0
_DEEPEST = 2.0
# Only a problem of so few terms can come down to one qubit, whose steps are multiplied out.
_FEW_TERMS = 64


def cheapest(
    problem: TrotterProblem, tolerance: float, precision: float, limits: tuple[float, float]
) -> Stepping:
    """The formula with the fewest gates in all, or in its deepest circuit if a limit binds.

    Args:
        limits: The most gates, and the most two-qubit gates, in a circuit.
    """
    bounded = problem.stepping(tolerance)
    if problem.evolution.step is not None or _is_free(problem, bounded):
        return bounded
    # With no guess, a bound is taken to be ten times the true shift, and chooses for both.
    shift = tolerance / bounded.step**2 / 10
    splits = problem.splits if problem.outlook.guess else (bounded.split,)
    if len(problem.preparations) > 1 and False in problem.splits:
        # A step parts a multiplet by the error among the other layers, which splitting leaves.
        splits = (False,)
    options = (
        _measured(problem, each, problem.outlook.shift(each) or shift, precision) for each in splits
    )
    measured = min(options, key=problem.gate_rate)
    costs = {bounded: problem.gate_rate(bounded)}
    costs[measured] = (_SIMPLE if problem.outlook.simple else _RICH) * problem.gate_rate(measured)
    if fourth := _fourth_order(problem, tolerance, min(costs.values())):
        costs[fourth] = problem.gate_rate(fourth)
    best = min(costs, key=lambda each: costs[each])
    if min(limits) < np.inf and (_gates(problem, best, 2 / precision) > limits).any():
        costs[measured] = _DEEPEST * problem.gate_rate(measured)
    return min(costs, key=lambda each: costs[each])


def cheapest_bounded(problem: TrotterProblem, tolerance: float) -> Stepping:
    """The formula with the fewest gates among those whose bound is within a tolerance."""
    own = problem.stepping(tolerance)
    fourth = _fourth_order(problem, tolerance, problem.gate_rate(own))
    return min(own, fourth or own, key=problem.gate_rate)


def _fourth_order(problem: TrotterProblem, tolerance: float, rate: float) -> Stepping | None:
    """The bounded fourth-order formula, if the order is open and it might beat a rate of gates."""
    # No step is longer than π / Σ|c|, so it often needs no bound to lose.
    longest = Stepping(4, np.pi / (problem.paulis.norm or 1.0))
    if problem.any_order and problem.gate_rate(longest) < rate:
        return problem.stepping(tolerance, like=longest)
    return None


def _measured(problem: TrotterProblem, split: bool, shift: float, precision: float) -> Stepping:
    """The longest of three steps, for a level that moves by about shift·step²."""
    order = problem.evolution.order
    limit = problem.outlook.step_limit(split)
    step = on_ladder(_UNFOLDED * limit)

    def most_shift(step: float) -> float:
        return precision * min(MOST_SHIFT, 4 * _REMAINDER / remainder(step, limit))

    while order == 2 and shift * step**2 > most_shift(step):
        step = on_ladder(0.99 * step)
    return Stepping(order, step, measured=True, split=split)


def _gates(problem: TrotterProblem, stepping: Stepping, time: float) -> Array:
    """All gates, and two-qubit gates, of an evolution."""
    wires = tuple(range(len(problem.register) + 1))
    return np.array(
        problem.propagator(stepping).gate_counts(min(time, MAX_STEPS * stepping.step), wires)
    )


def _is_free(problem: TrotterProblem, stepping: Stepping) -> bool:
    """Whether a shorter step costs no more gates."""
    if problem.paulis.commuting or problem.paulis.n_terms > _FEW_TERMS:
        return problem.paulis.commuting
    short, long = (_gates(problem, stepping, n * stepping.step)[1] for n in (100, 200))
    return bool(short == long)
