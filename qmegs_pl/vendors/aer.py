"""The simulators that pennylane-qiskit runs on this machine: Aer, and Qiskit's basic one."""

import copy
from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from . import private_names
from .backend import Backend

# Of a simulator's many options, these change what it measures.
_OPTIONS = (
    "noise_model",
    "seed_simulator",
    "matrix_product_state_max_bond_dimension",
    "matrix_product_state_truncation_threshold",
)


class Aer(Backend):
    """Each batch runs on a copy of the user's device, with a seed of its own."""

    def _configure(self, device: Device) -> None:
        self.simulator = True
        self.batch_circuits = 100
        self.analytic = private_names.reads_state_vector(device) and not _is_noisy(device)
        self.exact_on_request = self.created and self.name == "qiskit.aer"

    def settings(self) -> dict[str, object]:
        device = self.device
        given = {name: device.run_args.get(name) for name in (*_OPTIONS, *device.transpile_args)}
        return {"run": given} | simulator_options(device.backend)

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        if self.created and not tapes[0].shots:
            device = qml.device(self.name, wires=len(self.wires), method="statevector")
        plugin = copy.copy(device.target_device)
        # The tapes have their own shots, and PennyLane warns of a device that has any.
        plugin.shots = None
        # One fixed seed would repeat the same random numbers in every batch.
        fixed = plugin.run_args.get("seed_simulator")
        fixed = fixed or plugin.backend.options.get("seed_simulator")
        plugin.run_args = plugin.run_args | {"seed_simulator": ((fixed or 0) + seed) % 2**31}
        if private_names.reads_state_vector(plugin) and _is_noisy(plugin):
            # The plugin would draw all the shots from one random trajectory of the noise.
            sampling = copy.deepcopy(plugin.backend)
            sampling.set_options(method="automatic")
            private_names.set_qiskit_backend(plugin, sampling, "aer_simulator")
        plugin.compile_backend = plugin.compile_backend or _with_fixed_target(plugin.backend)
        seeded = qml.devices.LegacyDeviceFacade(plugin)
        for layer in reversed(self.layers[:-1]):
            seeded = layer.transform(seeded, *layer.targs, **layer.tkwargs)
        return super()._submit(seeded, tapes, seed)


def simulator_options(backend: Any) -> dict[str, object]:
    return {name: backend.options.get(name) for name in _OPTIONS}


def _with_fixed_target(backend: Any) -> Any:
    """A backend to compile for. Aer's own rebuilds its target over a hundred times a circuit."""
    from qiskit_aer import AerSimulator

    return AerSimulator(target=backend.target) if isinstance(backend, AerSimulator) else backend


def _is_noisy(device: Device) -> bool:
    model = device.backend.options.get("noise_model")
    return model is not None and not model.is_ideal()
