"""Adds to a result what its source knows of the initial state."""

from dataclasses import replace

from ..execution.experiment import Experiment
from ..inference.result import Result
from ..inference.thresholds import Z_STRICT


def with_state(result: Result, experiment: Experiment) -> Result:
    """The result with notes on the state, and a flag if its lowest level is not the ground one.

    Any state's mean energy bounds the ground level from above. The bound never changes an interval.
    """
    result = replace(result, notes=(*experiment.notes(), *result.notes))
    options = result.options
    if not (options.lowest and result.peaks and options.period is None):
        return result
    bound = experiment.ground_bound()
    peak, *others = result.peaks
    # A small problem's bound can be the level itself, which one interval in forty lies above.
    margin = Z_STRICT * peak.stderr + 1e-9 * abs(peak.eigenvalue)
    if bound is None or not options.window[0] <= bound.energy < peak.interval[0] - margin:
        return result
    warning = (
        f"The peak at {peak.eigenvalue:.6g} is not the ground level: {bound.state} has a mean "
        f"energy of only {bound.energy:.6g}. {bound.remedy}"
    )
    flagged = replace(peak, flags=(*peak.flags, "not_ground"))
    return replace(result, peaks=(flagged, *others), warnings=(warning, *result.warnings))
