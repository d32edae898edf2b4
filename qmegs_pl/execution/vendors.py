"""What each vendor's plugin and service allow, and the guards that they need.

The limits are those in docs/devices.md, which gives their sources.
"""

from __future__ import annotations

import copy
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .. import _optional

_PLUGINS = {
    "braket": "braket.pennylane_plugin",
    "ionq": "pennylane_ionq",
    "qiskit": "pennylane_qiskit",
}
_SIMULATORS = ("qmegs.", "default.", "lightning.", "reference.", "braket.local.", "qiskit.basicsim")
_KEY_VARIABLES = ("IONQ_API_KEY", "PENNYLANE_IONQ_API_KEY", "AWS_SECRET_ACCESS_KEY")
# A job turned away with HTTP 429 was never accepted, so it alone is safe to send again.
_THROTTLED, _THROTTLED_ATTEMPTS = 429, 6
_UNLIMITED = np.inf


def require_plugin(name: str) -> None:
    if (module := _PLUGINS.get(name.partition(".")[0])) is not None:
        _optional.require(module, f"The device {name}")


class Vendor:
    """A device about which nothing special is known.

    Attributes:
        simulator: Whether it runs on this machine, for free.
        analytic: Whether it can give exact means.
        batch_circuits: The most circuits in a batch. A paid device that runs circuits one by one
            gets one at a time, since an error would lose the results of the earlier ones.
        batch_gates: The most gates in a batch.
        batch_shots: The most shots in a batch.
        gate_shots: The most gates times shots in a circuit.
        backend: Which of the vendor's machines it is.
    """

    min_shots: float = 1
    max_shots = circuit_gates = batch_shots = gate_shots = _UNLIMITED
    # PennyLane's transforms copy every gate, and this many take about 100 MiB.
    batch_gates: float = 200_000
    analytic = True
    backend = ""

    def __init__(self, device: Any, name: str) -> None:
        self.simulator = name.startswith(_SIMULATORS)
        self.batch_circuits = 100 if self.simulator else 1

    @property
    def circuit_shots(self) -> float:
        """The most shots in one circuit, which must also fit in a batch."""
        return min(self.max_shots, self.batch_shots)

    def execute(self, device: Any, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        return qml.execute(tapes, device, diff_method=None, cache=False)

    def secrets(self, device: Any) -> list[str]:
        keys = [getattr(device, "api_key", None), *map(os.getenv, _KEY_VARIABLES)]
        return [key for key in keys if isinstance(key, str) and key]


class _IonQ(Vendor):
    max_shots = 1_000_000
    # A job holds 150,000 gates, and its body of at most 10 MB holds little more.
    batch_gates = circuit_gates = 150_000
    analytic = False

    def __init__(self, device: Any, name: str) -> None:
        self.simulator, self.batch_circuits, self.backend = False, 100, device.target
        if device.sharpen:
            raise ValueError("IonQ's sharpen option distorts the probabilities. Turn it off.")
        if device.dry_run:
            raise ValueError("IonQ's dry_run option returns no results. Use QMEGS.dry_run instead.")
        if device.gateset != "qis":
            raise ValueError(f"IonQ's gateset must be 'qis', but got {device.gateset!r}.")

    def execute(self, device: Any, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        device = _private_copy(device)
        # The simulator's shots are drawn by the plugin, from NumPy's global generator.
        rng, shots = np.random.default_rng(seed), tapes[0].shots.total_shots
        device.target_device.sample_basis_states = lambda n, p: rng.choice(n, shots, p=p)
        if device.noise_seed is not None:
            device.target_device.noise_seed = (device.noise_seed + seed) % (2**31 - 1) + 1
        with _ionq_guards():
            return super().execute(device, tapes, seed)


class _BraketAws(Vendor):
    def __init__(self, device: Any, name: str) -> None:
        remote = device._device
        self.simulator, self.backend = False, remote.arn
        low, self.max_shots = remote.properties.service.shotsRange
        self.min_shots, self.analytic = max(low, 1), low == 0
        sets = remote.properties.action.get("braket.ir.openqasm.program_set")
        self.batch_circuits = 20 if device.parallel else 1
        if sets is not None:
            self.batch_circuits, self.batch_shots = sets.maximumExecutables, sets.maximumTotalShots
        reserved = device._run_kwargs.get("reservation_arn") or os.getenv(
            "AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN"
        )
        if "/qpu/ionq/" in remote.arn and not reserved:
            self.gate_shots = 1_000_000

    def execute(self, device: Any, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        device = copy.copy(device)
        device._device = remote = copy.copy(device._device)
        run_batch = remote.run_batch

        def guarded(*args: Any, **options: Any) -> Any:
            batch = run_batch(*args, **options)
            retry = batch.retry_unsuccessful_tasks

            # The SDK also resubmits a task that merely outlasted its polling, and both would run.
            def retry_failed_only() -> bool:
                if unfinished := batch.unfinished:
                    raise TimeoutError(f"Braket tasks are still running: {sorted(unfinished)}")
                return bool(retry())

            batch.retry_unsuccessful_tasks = retry_failed_only
            return batch

        remote.run_batch = guarded
        return super().execute(device, tapes, seed)


class _Aer(Vendor):
    def __init__(self, device: Any, name: str) -> None:
        self.simulator, self.batch_circuits = True, 100
        self.analytic = device._is_state_backend

    def execute(self, device: Any, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        # One fixed seed would repeat the same random numbers in every batch.
        device = _private_copy(device)
        mixed = (device.run_args.get("seed_simulator", 0) + seed) % 2**31
        device.target_device.run_args = {**device.run_args, "seed_simulator": mixed}
        return super().execute(device, tapes, seed)


class _QiskitRemote(Vendor):
    max_shots = 10_000_000
    analytic = False

    def __init__(self, device: Any, name: str) -> None:
        self.simulator, self.batch_circuits, self.backend = False, 1, device.backend.name

    def execute(self, device: Any, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        # An expectation would go to IBM's Estimator, which picks its own shots and mitigates them.
        sampled = [t.copy(measurements=[qml.probs(t.measurements[0].wires)]) for t in tapes]
        results = super().execute(copy.copy(device), sampled, seed)
        return [np.ravel(probabilities) @ [1, -1] for probabilities in results]


def vendor_of(device: Any, name: str) -> Vendor:
    kinds = {
        "ionq.": _IonQ,
        "braket.aws.": _BraketAws,
        "qiskit.aer": _Aer,
        "qiskit.remote": _QiskitRemote,
    }
    return next((kinds[key] for key in kinds if name.startswith(key)), Vendor)(device, name)


def _private_copy(device: Any) -> Any:
    """A copy of an older-style device, transforms included, whose plugin state is its own."""
    twin = object.__new__(type(device))
    twin.__dict__.update(device.__dict__, _device=copy.copy(device.target_device))
    return twin


_guard_lock = threading.Lock()
_guarded: list[tuple[Any, Any]] = []


@contextmanager
def _ionq_guards() -> Iterator[None]:
    """Change two habits of the IonQ client, for which it has no option, while our jobs run.

    It posts a job again after a network error, though the first may have been accepted and would
    be billed too. And it polls a cancelled job for ever.
    """
    from pennylane_ionq.api_client import APIClient, Job

    with _guard_lock:
        post, failed = _guarded[0] if _guarded else (APIClient.post, Job.is_failed)
        _guarded.append((post, failed))

        def post_once(client: Any, path: str, payload: Any) -> Any:
            cautious = copy.copy(client)
            cautious.max_retries = 0
            for attempt in range(_THROTTLED_ATTEMPTS):
                time.sleep(client.retry_delay * (2**attempt - 1))
                response = post(cautious, path, payload)
                if response.status_code != _THROTTLED:
                    break
            return response

        APIClient.post = post_once
        Job.is_failed = property(
            lambda job: str(job.status.value).lower() in ("failed", "canceled")
        )
    try:
        yield
    finally:
        with _guard_lock:
            _guarded.pop()
            if not _guarded:
                APIClient.post, Job.is_failed = post, failed
