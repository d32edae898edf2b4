"""The T gates that a circuit's rotations take on an error-corrected machine."""

import math

from ..signal import Cost

# The errors of the deepest circuit's rotations, added up, move an energy by this share of the
# precision at most.
_SYNTHESIS_SHARE = 0.05
# Exact means are taken to resolve a phase as well as so many shots do.
_SHOTS_FOR_EXACT = 1000


def t_gates_a_rotation(accuracy: float) -> int:
    """The mean number of T gates that make a rotation to within an error in norm.

    The fit 1.149·log₂(1 / accuracy) + 9.2 is from Bocharov, Roetteler and Svore, "Efficient
    Synthesis of Universal Repeat-Until-Success Circuits". `qml.estimator` uses it too.
    """
    return round(1.149 * math.log2(1 / accuracy) + 9.2)


def rotation_accuracy(cost: Cost, precision: float | None, rotations: int) -> float:
    """The error to allow each rotation: share × precision × t_max / rotations.

    Args:
        precision: The half-width that was asked for. With None, it is about the least standard
            error that the shots could give: √n_shots / t_total.
        rotations: Those of the deepest circuit.
    """
    if precision is not None:
        phase = precision * cost.t_max
    elif cost.t_total:
        phase = math.sqrt(cost.n_shots) / cost.t_total * cost.t_max
    else:
        phase = 0.0
    return _SYNTHESIS_SHARE * min(phase or _SHOTS_FOR_EXACT**-0.5, 1.0) / max(rotations, 1)
