"""PennyLane's default.tensor, which gives only exact means, and may truncate its state."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _checks
from .._checks import Array, Labels
from ..errors import warn
from ..simulation.mps import Limits
from .backend import Backend

#: Truncation of more than this is warned of, in a mean that is given with no interval.
NOTABLE_TRUNCATION = 0.01


class Tensor(Backend):
    """The backend of ``default.tensor``.

    Attributes:
        limits: What each bond of its state keeps. The method "tn" has none.
        untouched_mps: Whether it is a matrix product state with none of the user's transforms, so
            that a sweep skips nothing.
    """

    def __init__(self, device: Device, name: str, labels: Labels, created: bool) -> None:
        # Importing the device imports quimb, which takes seconds.
        from pennylane.devices.default_tensor import DefaultTensor

        super().__init__(device, name, labels, created)
        # A subclass may carry a user's transforms, so the test is on the exact type.
        self.untouched_simulator = type(device) is DefaultTensor
        self.ideal = self.untouched_simulator
        self.untouched_mps = self.untouched_simulator and device.method == "mps"
        self.limits = _limits_of(device) if device.method == "mps" else Limits()

    @property
    def asked_for_means(self) -> bool:
        return True

    def takes_rotations(self, widest: int) -> bool:
        # The device applies a PauliRot behind the back of quimb's circuit, which can then fail.
        return False

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Array:
        means, bounds = self.execute_bounded(tapes)
        if bounds.max() > NOTABLE_TRUNCATION:
            warn(
                f"Truncation may have moved these circuits' means by more than "
                f"{NOTABLE_TRUNCATION:g}, and nothing allows for that. Raise max_bond_dim."
            )
        return means

    def execute_bounded(self, tapes: Sequence[QuantumScript]) -> tuple[Array, Array]:
        """The mean of each tape, and how far truncation may have moved it."""
        if not self.limits.can_truncate(len(self.device.wires or self.wires)):
            return super().execute(tapes, 0), np.zeros(len(tapes))
        means, bounds = np.transpose([self._bounded(tape) for tape in tapes])
        return means, bounds

    def _bounded(self, tape: QuantumScript) -> tuple[float, float]:
        """One tape's mean and bound, through whatever the user's transforms make of it."""
        made, join = self.transformed(tape)
        means, bounds = np.transpose([self._with_loss(each) for each in made])
        mean = float(join(tuple(means))[0])
        moves = [float(join(tuple(means + one))[0]) - mean for one in np.diag(bounds)]
        return mean, min(float(np.abs(moves).sum()), 1 + abs(mean))

    def _with_loss(self, tape: QuantumScript) -> tuple[float, float]:
        """A tape's mean on the plain device, and a bound on its error from the norm that is lost.

        The device never normalises its state again. So n cuts that take a weight of w in all move
        the state by at most sqrt(n·w), and a mean by twice that.
        """
        plain = self.layers[-1]
        (reading,) = tape.measurements
        with_norm = tape.copy(measurements=[reading, qml.expval(qml.Identity(reading.wires[0]))])
        (ready,), _ = plain.preprocess()[0]([with_norm])
        ((mean, norm),) = plain.execute((ready,))
        spans = (np.ptp(op.wires) for op in ready.map_to_standard_wires().operations if op.wires)
        # A gate on distant qubits is cut at each bond between them, on the way there and back.
        n_cuts = 2 * sum(spans)
        return mean, 2 * np.sqrt(n_cuts * abs(1 - norm))


def _limits_of(device: Device) -> Limits:
    max_bond = device._max_bond_dim
    return Limits(
        max_bond=None if max_bond is None else _checks.count("max_bond_dim", max_bond),
        cutoff=_checks.positive("cutoff", device._cutoff or 0.0, or_zero=True),
    )
