"""Amazon Braket's managed devices, through its PennyLane plugin."""

import copy
import os
from collections.abc import Sequence

from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from .backend import Backend


class BraketAws(Backend):
    def _configure(self, device: Device) -> None:
        remote = device._device
        self.simulator, self.machine = False, remote.arn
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

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        device = copy.copy(device)
        device._device = remote = copy.copy(device._device)
        run_batch = remote.run_batch

        def guarded(*args: object, **options: object) -> object:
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
        return super()._submit(device, tapes, seed)
