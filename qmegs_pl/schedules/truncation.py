"""Keeps a run to a precision within the times that a truncating simulator gets right.

Truncation grows steeply with time, and no number of shots removes it. So it caps the depth, and
shots make up the rest.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from ..execution.experiment import Experiment

# An error δ in the rows at a time t moves a level of weight w by about δ / (w·t). That may be this
# share of the precision. Close levels and the extrapolation of the Trotter step magnify it.
_SHARE = 0.1


@runtime_checkable
class Truncating(Protocol):
    """An experiment that can tell how its truncation will grow, before it is measured."""

    def faithful_time(self, wanted: float, rate: float) -> float:
        """The time at which truncation passes rate × time, or infinity if later than wanted."""


def faithful_time(experiment: Experiment, wanted: float, precision: float, weight: float) -> float:
    """The longest time that suits a level of this weight, or infinity if the wanted one does."""
    if not isinstance(experiment, Truncating):
        return np.inf
    return experiment.faithful_time(wanted, _SHARE * precision * weight)
