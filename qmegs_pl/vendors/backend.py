"""A device, with its limits and the way to send it tapes.

The vendors' limits are those in docs/devices.md, which gives their sources.
"""

import copy
import os
import traceback
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch
from pennylane_lightning.lightning_qubit import LightningQubit

from .._checks import Array, Labels
from ..device.qubit import QMEGSQubit
from ..simulation.memory import require

_SIMULATORS = ("qmegs.", "default.", "lightning.", "reference.", "braket.local.", "qiskit.basicsim")
_KEY_VARIABLES = ("IONQ_API_KEY", "PENNYLANE_IONQ_API_KEY", "AWS_SECRET_ACCESS_KEY")
# default.qubit and default.mixed apply a rotation through its dense matrix.
_WIDEST_DENSE_ROTATION = 5


class Backend:
    """Runs tapes on one device. Each vendor's subclass sets its limits and how it submits.

    Attributes:
        created: Whether the device was given by name.
        labels: The user's labels of the register, and then the ancilla's.
        wires: The labels that the device is sent. A device created here has plain integers, which
            spares PennyLane a relabelling of every gate.
        sweeps: Whether the device takes a whole evolution as one operation.
        direct: Whether validated gates can go straight to ``device.execute``.
        simulator: Whether it runs on this machine, for free.
        ideal: Whether its gates are known to be free of noise.
        analytic: Whether it gives exact means as it stands.
        exact_on_request: Whether `_submit` can turn to a form of it that does.
        batch_circuits: The most circuits in a batch. A paid device that runs circuits one by one
            gets one at a time, since an error would lose the results of the earlier ones.
        batch_gates: The most gates in a batch.
        batch_shots: The most shots in a batch.
        gate_shots: The most gates times shots in a circuit.
        machine: Which of the vendor's machines it is.
    """

    min_shots: float = 1
    max_shots = circuit_gates = batch_shots = gate_shots = np.inf
    # PennyLane's transforms copy every gate, and this many take about 100 MiB.
    batch_gates: float = 200_000
    analytic = True
    exact_on_request = False
    machine = ""

    def __init__(self, device: Device, name: str, labels: Labels, created: bool) -> None:
        self.device, self.name, self.labels, self.created = device, name, labels, created
        self.wires: Labels = tuple(range(len(labels))) if created else labels
        # A subclass may carry a user's transforms, so these three tests are on the exact type.
        self.sweeps = type(device) is QMEGSQubit
        self.direct = type(device) in (DefaultQubit, LightningQubit, QMEGSQubit)
        self.untouched_simulator = self.direct or type(device) is DefaultMixed
        self._configure(device)
        self.ideal = self.untouched_simulator or (created and self.simulator)

    def _configure(self, device: Device) -> None:
        self.simulator = self.name.startswith(_SIMULATORS)
        self.batch_circuits = 100 if self.simulator else 1

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        return qml.execute(tapes, device, diff_method=None, cache=False)

    @property
    def circuit_shots(self) -> float:
        """The most shots in one circuit, which must also fit in a batch."""
        return min(self.max_shots, self.batch_shots)

    def identity(self) -> list[str]:
        """The device and the transforms on it, without its credentials."""
        parts, device = [self.name, self.machine], self.device
        while "_original_device" in vars(device):
            parts.append(repr((device.transform, device.targs, device.tkwargs)))
            device = device._original_device
        return parts

    def takes_rotations(self, widest: int) -> bool:
        """Whether Pauli rotations on this many qubits need no decomposing."""
        if type(self.device) in (LightningQubit, QMEGSQubit):
            return True
        return self.untouched_simulator and widest <= _WIDEST_DENSE_ROTATION

    def check_shots(self, shots: Array) -> None:
        fewest, most = shots.min(), shots.max()
        if most == 0:
            if not (self.analytic or self.exact_on_request):
                raise ValueError(
                    f"{self.name} has no analytic mode, so it cannot give exact means."
                )
        elif fewest < self.min_shots:
            raise ValueError(
                f"{self.name} needs at least {self.min_shots:,} shots a circuit, but got "
                f"{fewest:,}. Take fewer samples with more shots each."
            )
        elif most > (limit := self.circuit_shots):
            raise ValueError(
                f"A circuit would have {most:,} shots, once equal ones are merged, and the limit "
                f"of {self.name} is {limit:,}. Take fewer shots or samples."
            )

    def check_memory(self) -> None:
        """Refuse a state that a simulator of the whole register could not hold."""
        if isinstance(self.device, DefaultQubit | LightningQubit | DefaultMixed):
            n_wires = len(self.device.wires or self.wires)
            n_bits = 2 * n_wires if isinstance(self.device, DefaultMixed) else n_wires
            require(32 * 2**n_bits, f"Simulating {n_wires} wires on {self.name}")

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Array:
        """The mean of each tape."""
        if self.direct:
            return np.array(self.device.execute(tuple(tapes)), float)
        try:
            return np.array(self._submit(self.device, tapes, seed), float)
        except Exception as error:
            # A service's reply can quote the key that it was sent.
            told = "".join(traceback.format_exception(error))
            keys = [getattr(self.device, "api_key", None), *map(os.getenv, _KEY_VARIABLES)]
            leaked = [key for key in keys if key and isinstance(key, str) and key in told]
            if not leaked:
                raise
            message = f"{type(error).__name__}: {error}"
        for key in leaked:
            message = message.replace(key, "<key>")
        raise RuntimeError(message)


def private_copy(device: Device) -> Device:
    """A copy of an older-style device, transforms included, whose plugin state is its own."""
    twin = object.__new__(type(device))
    twin.__dict__.update(device.__dict__, _device=copy.copy(device.target_device))
    return twin
