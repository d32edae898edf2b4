"""A device, given by name or as an object, and what it can do."""

from __future__ import annotations

import traceback
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.tape import QuantumScript
from pennylane_lightning.lightning_qubit import LightningQubit

from .._checks import Array
from ..circuits.hamiltonian import Labels
from ..circuits.programs import Program
from ..device.qubit import QMEGSQubit
from ..simulation.memory import require
from .vendors import require_plugin, vendor_of

# default.qubit and default.mixed apply a rotation through its dense matrix.
_WIDEST_DENSE_ROTATION = 5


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
            self.device = create_device(device, len(self.wires))
            self.name: str = device
        elif isinstance(device, qml.devices.Device | qml.devices.LegacyDevice):
            modern = isinstance(device, qml.devices.Device)
            self.device = device if modern else qml.devices.LegacyDeviceFacade(device)
            self.name = getattr(self.device, "short_name", self.device.name)
            self.labels = self.wires = (*register, self._ancilla(register, taken))
        else:
            raise TypeError(
                f"device must be a name or a PennyLane device, but got {type(device).__name__}."
            )
        self.vendor = vendor_of(self.device, self.name)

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
    def draws_here(self) -> bool:
        """Whether the device gives exact means, and the shots are drawn from the run's own seed."""
        return self.created and self.vendor.simulator and self.vendor.analytic

    def identity(self) -> list[Any]:
        """The device and the transforms on it, without its credentials."""
        parts, device = [self.name, self.vendor.backend], self.device
        while "_original_device" in vars(device):
            parts.append(repr((device.transform, device.targs, device.tkwargs)))
            device = device._original_device
        return parts

    def takes_rotations(self, program: Program) -> bool:
        if type(self.device) in (LightningQubit, QMEGSQubit):
            return True
        return self.untouched_simulator and program.widest <= _WIDEST_DENSE_ROTATION

    def check_shots(self, shots: Array) -> None:
        vendor, fewest, most = self.vendor, shots.min(), shots.max()
        if most == 0:
            if not vendor.analytic and not self._exact_aer:
                raise ValueError(
                    f"{self.name} has no analytic mode, so it cannot give exact means."
                )
        elif fewest < vendor.min_shots:
            raise ValueError(
                f"{self.name} needs at least {vendor.min_shots:,} shots a circuit, but got "
                f"{fewest:,}. Take fewer samples with more shots each."
            )
        elif most > (limit := vendor.circuit_shots):
            raise ValueError(
                f"A circuit would have {most:,} shots, once equal ones are merged, and the limit "
                f"of {self.name} is {limit:,}. Take fewer shots or samples."
            )

    @property
    def _exact_aer(self) -> bool:
        return self.created and self.name == "qiskit.aer"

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
        return create_device(self.name, self.labels)

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        if self.direct:
            return self.device.execute(tuple(tapes))
        device = self.device
        if self._exact_aer and not tapes[0].shots:
            device = qml.device(self.name, wires=len(self.wires), method="statevector")
        try:
            return self.vendor.execute(device, tapes, seed)
        except Exception as error:
            # A service's reply can quote the key that it was sent.
            told = "".join(traceback.format_exception(error))
            if not (leaked := [key for key in self.vendor.secrets(device) if key in told]):
                raise
            message = f"{type(error).__name__}: {error}"
        for key in leaked:
            message = message.replace(key, "<key>")
        raise RuntimeError(message)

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


def create_device(name: str, wires: Any, **arguments: Any) -> Any:
    require_plugin(name)
    try:
        # Our own device also works from a checkout, where no entry point is installed.
        build = QMEGSQubit if name == "qmegs.qubit" else partial(qml.device, name)
        return build(wires=wires, **arguments)
    except TypeError as error:
        raise ValueError(
            f"The device {name!r} needs more than a name, or other arguments: {error}."
        ) from None
    except Exception as error:
        raise ValueError(f"Cannot load the device {name!r}: {error}") from None


def _free_label(taken: Labels) -> Hashable:
    if taken == tuple(range(len(taken))):
        return len(taken)
    label = "ancilla"
    while label in taken:
        label += "_"
    return label
