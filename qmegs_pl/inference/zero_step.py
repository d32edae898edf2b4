"""A peak's error budget at a Trotter step of 0, from its budgets at several steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .clusters import Cluster
from .error_budget import ErrorBudget
from .estimate import extrapolate_to_zero
from .pairing import ReferencePeaks
from .round_fit import RoundFit
from .steps import is_measured, remainder

#: A depth that falls short of another by less than this factor resolves as much.
DEPTH_SLACK = 1.1


def reference_peaks(fitted: RoundFit, targets: Sequence[Cluster]) -> ReferencePeaks:
    return ReferencePeaks(tuple(fitted.clusters), tuple(targets), fitted.depth, fitted.fit.lobe)


def budget_beside(fitted: RoundFit, peak: Cluster, reference: ReferencePeaks) -> ErrorBudget:
    """A peak's budget, given a reference that has already bounded what lies inside it.

    That bound carries over only if this fit is deep enough to resolve all that the reference did.
    A shallower peak holds more levels, and needs its own.
    """
    return beside(fitted.budget(peak), fitted.depth, reference)


def beside(budget: ErrorBudget, depth: float, reference: ReferencePeaks) -> ErrorBudget:
    resolves_as_much = DEPTH_SLACK * depth >= reference.resolving_depth
    return replace(budget, inside=0.0) if resolves_as_much and not budget.unresolved else budget


def budget_at_zero_step(peak: Cluster, main: RoundFit, finer: Sequence[RoundFit]) -> ErrorBudget:
    """The budget of one of the main step's peaks, with the Trotter shift taken out.

    Args:
        main: The fit at the longest step, which was searched.
        finer: The fits at the shorter steps. There are none if the shift is bounded instead.
    """
    if not is_measured(main.signal):
        return main.budget(peak)
    reference = reference_peaks(main, [peak, *main.reported])
    found = [
        budget_beside(each, partners[0], reference)
        for each in finer
        if (partners := reference.partners(each.clusters, each.options))
    ]
    return extrapolated(main.budget(peak), found, main, finer)


def extrapolated(
    own: ErrorBudget, found: Sequence[ErrorBudget], main: RoundFit, finer: Sequence[RoundFit]
) -> ErrorBudget:
    """A level's budget at a step of 0, from its own and those found at the shorter steps."""
    if not finer or len(found) < len(finer):
        return replace(own, trotter=main.options.width, unpaired=True)
    signal = main.signal
    # Levels inside the main step's peak move all the steps alike, so they are counted once.
    budgets = [replace(own, inside=0.0), *found]
    steps = np.array([each.signal.steps[0] for each in (main, *finer)])
    line = extrapolate_to_zero(steps ** (signal.bias_order or 1), budgets)
    return replace(
        own,
        value=line.estimate.value,
        stderr=line.estimate.stderr,
        shots=line.estimate.shots,
        around=line.estimate.around,
        inside=max(line.estimate.inside, own.inside),
        truncation=line.estimate.truncation,
        noise=line.estimate.noise,
        alias=line.estimate.alias,
        trotter=line.correction * remainder(steps[0], signal.step_limit) + line.bend,
        misfit=own.misfit or any(each.lack_of_fit for each in finer),
        truncated=any(each.truncated for each in budgets),
        ambiguous=any(each.ambiguous for each in budgets),
        gap_violated=any(each.gap_violated for each in budgets),
    )
