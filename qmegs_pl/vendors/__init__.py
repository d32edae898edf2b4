"""One file a vendor, and the choice of a device's backend and wires."""

from collections.abc import Callable, Hashable
from functools import partial

import pennylane as qml
from pennylane.devices import Device
from pennylane.wires import WiresLike

from .. import _optional
from .._checks import Labels
from ..device.qubit import QMEGSQubit
from ..execution.service import Service
from .aer import Aer
from .backend import Backend
from .braket import BraketAws, BraketService
from .ibm import IBMService, QiskitRemote
from .ionq import DEFAULT_MACHINE, IonQ, IonQService
from .tensor import Tensor

# The module that a device needs, by how its name begins.
_PLUGINS = {
    "braket.": "braket.pennylane_plugin",
    "default.tensor": "quimb",
    "ionq.": "pennylane_ionq",
    "qiskit.": "pennylane_qiskit",
}
_KINDS: dict[str, type[Backend]] = {
    "default.tensor": Tensor,
    "ionq.": IonQ,
    "braket.aws.": BraketAws,
    "qiskit.aer": Aer,
    "qiskit.basicsim": Aer,
    "qiskit.remote": QiskitRemote,
}
_SERVICES: dict[str, Callable[..., Service]] = {
    "ionq": IonQService,
    "braket": BraketService.at,
    "ibm": IBMService.at,
}


def service_at(vendor: str, **address: str) -> Service:
    """The queue at a job's address, with the credentials that the vendor's client finds itself."""
    if vendor not in _SERVICES:
        raise ValueError("It belongs to the process that sent it, and to no vendor's service.")
    return _SERVICES[vendor](**address)


def backend_of(given: str | Device, register: Labels, taken: Labels) -> Backend:
    """The backend of a device or its name, with an ancilla outside the register."""
    if isinstance(given, str):
        device = create_device(given, len(register) + 1)
        name = given
        ancilla = _free_label(taken)
    elif isinstance(given, Device | qml.devices.LegacyDevice):
        device = given if isinstance(given, Device) else qml.devices.LegacyDeviceFacade(given)
        name = getattr(device, "short_name", device.name)
        ancilla = _ancilla(device, register, taken)
    else:
        raise TypeError(
            f"device must be a name or a PennyLane device, but got {type(given).__name__}."
        )
    kind = next((_KINDS[key] for key in _KINDS if name.startswith(key)), Backend)
    return kind(device, name, (*register, ancilla), isinstance(given, str))


def create_device(name: str, wires: WiresLike, **arguments: object) -> Device:
    for prefix, module in _PLUGINS.items():
        if name.startswith(prefix):
            _optional.require(module, f"The device {name}")
    try:
        # Our own device also works from a checkout, where no entry point is installed.
        build = QMEGSQubit if name == "qmegs.qubit" else partial(qml.device, name)
        if name != "ionq.qpu" or "backend" in arguments:
            return build(wires=wires, **arguments)
        device = qml.device(name, wires=wires, backend=DEFAULT_MACHINE, **arguments)
        device.target_device.machine_left_open = True
        return device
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


def _ancilla(device: Device, register: Labels, taken: Labels) -> Hashable:
    if device.wires is None:
        return _free_label(taken)
    offered = list(device.wires)
    if len(offered) <= len(register):
        raise ValueError(
            f"The device has too few wires: {len(offered)}, where the problem needs "
            f"{len(register)} and one more for the ancilla."
        )
    if missing := [wire for wire in register if wire not in offered]:
        raise ValueError(f"The device lacks the wires {missing}. Its wires are {offered}.")
    spare = [wire for wire in offered if wire not in register]
    return next((wire for wire in spare if wire not in taken), spare[0])
