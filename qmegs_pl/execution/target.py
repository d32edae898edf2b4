"""A device, given by name or as an object, and what it can do."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.tape import QuantumScript
from pennylane_lightning.lightning_qubit import LightningQubit

from ..circuits.hamiltonian import Labels
from ..circuits.programs import Program
from ..device.qubit import QMEGSQubit
from ..simulation.memory import require

# default.qubit and default.mixed apply a rotation through its dense matrix.
_WIDEST_DENSE_ROTATION = 5
_SIMULATORS = (
    "qmegs.",
    "default.",
    "lightning.",
    "reference.",
    "braket.local.",
    "qiskit.aer",
    "qiskit.basicsim",
)


class Target:
    """Where circuits run.

    Attributes:
        labels: The user's labels of the register, and then the ancilla's.
        wires: The labels that the device is sent. A device created here has plain integers, which
            spares PennyLane a relabelling of every gate.
    """

    def __init__(self, device: Any, register: Labels, taken: Labels) -> None:
        self.created = isinstance(device, str)
        if self.created:
            self.labels = (*register, _free_label(taken))
            self.wires: Labels = tuple(range(len(self.labels)))
            self.device = _create(device, len(self.wires))
            self.name: str = device
        elif isinstance(device, qml.devices.Device | qml.devices.LegacyDevice):
            modern = isinstance(device, qml.devices.Device)
            self.device = device if modern else qml.devices.LegacyDeviceFacade(device)
            self.name = self.device.name
            self.labels = self.wires = (*register, self._ancilla(register, taken))
        else:
            raise TypeError(f"device must be a name or a PennyLane device, but got {device!r}.")

    # A subclass may carry a user's transforms, so these three tests are on the exact type.
    @property
    def sweeps(self) -> bool:
        """Whether the device takes a whole evolution as one operation."""
        return type(self.device) is QMEGSQubit

    @property
    def direct(self) -> bool:
        """Whether validated gates can go straight to ``device.execute``."""
        return type(self.device) in (DefaultQubit, LightningQubit, QMEGSQubit)

    @property
    def untouched_simulator(self) -> bool:
        return self.direct or type(self.device) is DefaultMixed

    @property
    def simulator(self) -> bool:
        """Whether the device is a simulator on this machine."""
        return self.name.startswith(_SIMULATORS)

    @property
    def analytic(self) -> bool:
        """Whether the device gives exact means."""
        return not self.name.startswith(("ionq", "qiskit", "braket.aws"))

    @property
    def draws_here(self) -> bool:
        """Whether the device gives exact means, and the shots are drawn from the run's own seed."""
        return self.created and self.analytic

    def takes_rotations(self, program: Program) -> bool:
        if type(self.device) is LightningQubit:
            return True
        return self.untouched_simulator and program.widest <= _WIDEST_DENSE_ROTATION

    def check_shots(self, shots: int) -> None:
        if not shots and not self.analytic:
            raise ValueError(f"{self.name} has no analytic mode, so it cannot give exact means.")

    def check_memory(self) -> None:
        """Refuse a state that a simulator of the whole register could not hold."""
        if isinstance(self.device, DefaultQubit | LightningQubit | DefaultMixed):
            n_wires = len(self.device.wires or self.wires)
            n_bits = 2 * n_wires if isinstance(self.device, DefaultMixed) else n_wires
            require(32 * 2**n_bits, f"Simulating {n_wires} wires on {self.name}")

    def with_user_labels(self) -> Any:
        """The device for a QNode on the user's labels."""
        if self.labels == self.wires:
            return self.device
        return _create(self.name, self.labels)

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        if self.direct:
            return self.device.execute(tuple(tapes))
        return qml.execute(tapes, self.device, diff_method=None, cache=False)

    def _ancilla(self, register: Labels, taken: Labels) -> Hashable:
        if self.device.wires is None:
            return _free_label(taken)
        offered = list(self.device.wires)
        if len(offered) <= len(register):
            raise ValueError(
                f"The device has too few wires: {len(offered)}, where the problem needs "
                f"{len(register)} and one more for the ancilla."
            )
        if missing := [wire for wire in register if wire not in offered]:
            raise ValueError(f"The device lacks the wires {missing}. Its wires are {offered}.")
        spare = [wire for wire in offered if wire not in register]
        return next((wire for wire in spare if wire not in taken), spare[0])


def _create(name: str, wires: int | Labels) -> Any:
    # Our own device also works from a checkout, where no entry point is installed.
    return QMEGSQubit(wires) if name == "qmegs.qubit" else qml.device(name, wires=wires)


def _free_label(taken: Labels) -> Hashable:
    if taken == tuple(range(len(taken))):
        return len(taken)
    label = "ancilla"
    while label in taken:
        label += "_"
    return label
