"""IonQ, through pennylane-ionq."""

import copy
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from .backend import Backend, private_copy

# A job turned away with HTTP 429 was never accepted, so it alone is safe to send again.
_THROTTLED, _THROTTLED_ATTEMPTS = 429, 6


class IonQ(Backend):
    max_shots = 1_000_000
    # A job holds 150,000 gates, and its body of at most 10 MB holds little more.
    batch_gates = circuit_gates = 150_000
    analytic = False

    def _configure(self, device: Device) -> None:
        self.simulator, self.batch_circuits, self.machine = False, 100, device.target
        if device.sharpen:
            raise ValueError("IonQ's sharpen option distorts the probabilities. Turn it off.")
        if device.dry_run:
            raise ValueError("IonQ's dry_run option returns no results. Use QMEGS.dry_run instead.")
        if device.gateset != "qis":
            raise ValueError(f"IonQ's gateset must be 'qis', but got {device.gateset!r}.")

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        device = private_copy(device)
        # The simulator's shots are drawn by the plugin, from NumPy's global generator.
        rng, shots = np.random.default_rng(seed), tapes[0].shots.total_shots
        device.target_device.sample_basis_states = lambda n, p: rng.choice(n, shots, p=p)
        if device.noise_seed is not None:
            device.target_device.noise_seed = (device.noise_seed + seed) % (2**31 - 1) + 1
        with _ionq_guards():
            return super()._submit(device, tapes, seed)


_guard_lock = threading.Lock()
_guarded: list[tuple] = []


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

        def post_once(client: Any, path: str, payload: object) -> Any:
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
