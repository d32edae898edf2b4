"""Amazon Braket's managed devices, through its PennyLane plugin's translation and its SDK."""

import copy
import json
import os
import posixpath
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _optional
from ..circuits.propagator import Pieces, gates_in, pairs_in
from ..errors import LimitError
from ..execution.service import NOT_RUN, Reading, Service, VendorError
from ..round import State
from . import private_names
from .private_names import BraketOptions, braket_options
from .queued import Queued, mean_of

_PROGRAM_SET = "braket.ir.openqasm.program_set"
# A program set would drop these options.
_FOR_SINGLE_TASKS = ("device_parameters", "disable_qubit_rewiring")
# Native gates that turn two qubits by any angle, as an IsingZZ does.
_ROTATIONS = {"zz", "xx", "yy", "ms", "cphaseshift"}
# Braket's limit on the text of one task.
_TASK_BYTES = 5_000_000
# No gate of ours takes more as a line of OpenQASM in JSON, with a circuit's readout shared out.
_GATE_BYTES = 50
# IonQ's limits on Braket, on demand and in a reservation: the fewest shots with error mitigation,
# and then the most gates, and the most gates times shots.
_IONQ_MITIGATED_SHOTS = 2500
_IONQ_RESERVED_MITIGATED_SHOTS = 500
_IONQ_GATE_LIMITS = (2000, 1_000_000)
_IONQ_RESERVED_GATE_LIMITS = (5000, np.inf)
_ENDINGS: dict[str, State] = {"COMPLETED": "done", "FAILED": "failed", "CANCELLED": "cancelled"}
# An error's code says more than its HTTP status, which is 424 or 400 for several of them.
_STATUSES = {
    "ThrottlingException": 429,
    "ServiceQuotaExceededException": 402,
    "InternalServiceException": 500,
    "ServiceUnavailableException": 503,
    "ServiceUnavailable": 503,
    "NoSuchKey": 404,
}


class BraketAws(Queued):
    batch_gates = _TASK_BYTES // _GATE_BYTES

    def _configure(self, device: Device) -> None:
        remote = self._options.remote
        self.simulator = False
        self.machine = remote.arn
        self.batch_circuits = 1
        low, self.max_shots = remote.properties.service.shotsRange
        self.min_shots = max(low, 1)
        self.analytic = low == 0
        self._sets = remote.properties.action.get(_PROGRAM_SET)
        if any(self._options.run.get(name) for name in _FOR_SINGLE_TASKS):
            self._sets = None
        if self._sets is not None:
            self.batch_circuits = self._sets.maximumExecutables
            self.batch_shots = self._sets.maximumTotalShots
        mitigated = dict(self._options.run.get("device_parameters") or {}).get("errorMitigation")
        if self._is_ionq and mitigated:
            reserved = self._reserved()
            self.min_shots = _IONQ_RESERVED_MITIGATED_SHOTS if reserved else _IONQ_MITIGATED_SHOTS
        paradigm = remote.properties.paradigm
        native = {name.lower() for name in getattr(paradigm, "nativeGateSet", ())}
        self.recounts = bool(native) and native.isdisjoint(_ROTATIONS)
        local = not getattr(getattr(paradigm, "connectivity", None), "fullyConnected", True)
        self.counted = (
            "Braket compiles the circuits itself."
            + " A ZZ rotation counts as two of the machine's native gates." * self.recounts
            + " Routing on this machine will add more." * local
        )

    @property
    def _options(self) -> BraketOptions:
        return braket_options(self.device)

    @property
    def _is_ionq(self) -> bool:
        return "/qpu/ionq/" in self.machine

    def two_qubit_gates(self, pieces: Pieces) -> int:
        rotations = [([op for op in ops if op.name == "IsingZZ"], n) for ops, n in pieces]
        return pairs_in(pieces) + self.recounts * pairs_in(rotations)

    def gate_limits(self) -> tuple[float, float]:
        if not self._is_ionq:
            return super().gate_limits()
        return _IONQ_RESERVED_GATE_LIMITS if self._reserved() else _IONQ_GATE_LIMITS

    def _reserved(self) -> bool:
        # The SDK's DirectReservation sets these variables while its block runs.
        here = os.getenv("AMZN_BRAKET_RESERVATION_DEVICE_ARN", self.machine) == self.machine
        in_block = here and os.getenv("AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN")
        return bool(in_block or self._options.run.get("reservation_arn"))

    def settings(self) -> dict[str, object]:
        options = self._options.run
        names = ("device_parameters", "disable_qubit_rewiring", "gate_definitions")
        return super().settings() | {name: options.get(name) for name in names}

    def check_bytes(self, pieces: Pieces) -> None:
        if gates_in(pieces) <= self.batch_gates:
            return
        from braket.circuits.serialization import IRType

        size = 0
        for ops, repeats in filter(all, pieces):
            source = self.device.apply(ops, apply_identities=False).to_ir(IRType.OPENQASM).source
            # Three lines declare, and the last ones measure. A line's end takes 2 bytes in JSON.
            gates = [line for line in source.splitlines()[3:] if "measure" not in line]
            size += repeats * sum(len(line) + 2 for line in gates)
        if size > _TASK_BYTES:
            raise LimitError(
                f"A circuit would take {size / 1e6:.1f} MB, and the limit of {self.name} is 5 MB a "
                "task. Lower the depth, or take a longer step."
            )

    def service(self) -> Service:
        options = self._options
        service = BraketService(options.remote.aws_session, self.machine, options)
        service.pause = options.pause
        service.timeout = options.timeout
        service.retries = options.retries if self.device.parallel and self._sets is None else 0
        return service

    def _request(self, tapes: list[QuantumScript], seed: int) -> list[tuple[Any, int]]:
        """Each task with its shots. There is one, unless a transform made several circuits."""
        from braket.program_sets import ProgramSet

        shots = [tape.shots.total_shots or 0 for tape in tapes]
        as_set = self._sets is not None and min(shots) == max(shots) > 0
        as_set = as_set and len(tapes) <= self.batch_circuits
        circuits = [
            private_names.braket_circuit(self.device, tape, with_observables=not as_set)
            for tape in tapes
        ]
        if as_set:
            return [(ProgramSet(circuits, shots_per_executable=shots[0]), sum(shots))]
        return list(zip(circuits, shots, strict=True))


class BraketService(Service):
    """A job's id is the ARNs of its tasks, separated by spaces.

    Args:
        options: Those of the user's device. Only sending needs them.
    """

    idempotent = True

    def __init__(self, session: Any, machine: str, options: BraketOptions | None = None) -> None:
        self._session = session
        self._options = options
        self.address = {"vendor": "braket", "region": session.region, "machine": machine}

    @classmethod
    def at(cls, region: str, machine: str) -> Service:
        """The queue, with the credentials that the AWS SDK finds by itself."""
        aws = _optional.require("braket.aws", "Reaching Braket")
        import boto3

        return cls(aws.AwsSession(boto3.Session(region_name=region)), machine=machine)

    def keys(self) -> list[object]:
        return private_names.loaded_aws_keys(self._session)

    def send(self, request: list[tuple[Any, int]], token: str) -> str:
        assert self._options is not None
        arns = list[str]()
        for k, (task, shots) in enumerate(request):
            # The SDK rewrites the device parameters that it is given.
            options = copy.deepcopy(self._options.run)
            marks = {"qmegs": token, "qmegs-task": f"{k + 1}/{len(request)}"}
            options["tags"] = (options.get("tags") or {}) | marks
            session = _WithToken(self._session, f"{token}-{k}")
            remote = private_names.with_aws_session(self._options.remote, session)
            try:
                arns.append(remote.run(task, self._options.s3_folder, shots, **options).id)
            except Exception as error:
                if not arns:
                    raise
                # This must not pass for a refusal of the whole job.
                raise ConnectionError(f"After the tasks {', '.join(arns)}: {error}") from None
        return " ".join(arns)

    def find(self, token: str) -> list[str]:
        machine = {"name": "deviceArn", "operator": "EQUAL", "values": [self.address["machine"]]}
        query = {"filters": [machine], "maxResults": 100}
        found = dict[int, str]()
        while True:
            page = self._session.braket_client.search_quantum_tasks(**query)
            for task in page["quantumTasks"]:
                if (tags := task.get("tags") or {}).get("qmegs") == token:
                    k, n = map(int, tags["qmegs-task"].split("/"))
                    found[k] = task["quantumTaskArn"]
                    if len(found) == n:
                        return [" ".join(found[k] for k in sorted(found))]
            if not page.get("nextToken"):
                # Sending again then adds only the missing tasks, since their tokens are the same.
                return []
            query["nextToken"] = page["nextToken"]

    def poll(self, id: str) -> tuple[State, str]:
        tasks = [self._session.get_quantum_task(arn) for arn in id.split()]
        states = [_ENDINGS.get(task["status"], "queued") for task in tasks]
        worst = min(states, key=["queued", "cancelled", "failed", "done"].index)
        return worst, tasks[states.index(worst)].get("failureReason") or ""

    def fetch(self, id: str, qubits: list[int]) -> list[Reading]:
        from braket.aws import AwsQuantumTask

        arns = id.split()
        readings: list[Reading] = []
        for arn in arns:
            task = AwsQuantumTask(arn, self._session)
            metadata = task.metadata()
            if metadata["actionMetadata"]["actionType"] == _PROGRAM_SET:
                readings += self._of_set(metadata, qubits)
            elif (result := task.result()) is None:
                readings.append(NOT_RUN)
            else:
                readings.append(Reading(float(np.squeeze(result.values[0])), _shots_in(result)))
        return readings

    def _of_set(self, task: dict[str, Any], qubits: list[int]) -> list[Reading]:
        """The SDK would read a program set's parts with the default AWS keys, not the device's."""

        def read(folder: str, part: Any) -> tuple[str, Any]:
            """A part, which is either given or named by its path, and the folder that it is in."""
            if not isinstance(part, str):
                return folder, part
            key = f"{folder}/{part}"
            content = self._session.retrieve_s3_object_body(bucket, key)
            return posixpath.dirname(key), json.loads(content)

        bucket = task["outputS3Bucket"]
        try:
            folder, result = read(task["outputS3Directory"], "results.json")
        except Exception as error:
            # A program set that has not completed has results only if some of its circuits ran.
            if task["status"] == "COMPLETED" or self._diagnose(error)[0] != 404:
                raise
            return [NOT_RUN] * len(qubits)
        bucket, folder = result.get("s3Location") or (bucket, folder)
        programs = (read(folder, each) for each in result["programResults"])
        entries = (read(own, program["executableResults"][0])[1] for own, program in programs)
        return [*map(_reading, entries, qubits)]

    def cancel(self, id: str) -> None:
        for arn in id.split():
            if self._session.get_quantum_task(arn)["status"] not in (*_ENDINGS, "CANCELLING"):
                self._session.cancel_quantum_task(arn)

    def refused(self, error: VendorError) -> bool:
        # A conflict is with a task that already has our token.
        return super().refused(error) and error.status != 409

    def _diagnose(self, error: BaseException) -> tuple[int | None, bool]:
        from botocore import exceptions

        if isinstance(error, exceptions.ClientError):
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 400)
            status = _STATUSES.get(error.response.get("Error", {}).get("Code"), status)
            return status, status >= 500 or status in (408, 429)
        network = (exceptions.ConnectionError, exceptions.HTTPClientError)
        return None, isinstance(error, (*network, exceptions.IncompleteReadError, OSError))


class _WithToken:
    """A session that gives Braket our idempotency token, for which the SDK has no argument."""

    def __init__(self, session: Any, token: str) -> None:
        self._session = session
        self._token = token

    def create_quantum_task(self, **task: object) -> Any:
        return self._session.create_quantum_task(**task, clientToken=self._token)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._session, name)


def _shots_in(result: Any) -> float:
    """The shots that a task returned, which can be fewer than were asked for."""
    if result.measurements_copied_from_device:
        return len(result.measurements)
    return getattr(result.task_metadata, "numSuccessfulShots", None) or np.nan


def _reading(entry: dict[str, Any], qubit: int) -> Reading:
    """That of one circuit of a program set."""
    shots = entry.get("measurements")
    chances = entry.get("measurementProbabilities")
    if not (shots or chances):
        return NOT_RUN
    place = entry["measuredQubits"].index(qubit)
    if shots:
        return Reading(mean_of((int(bits[place]), 1) for bits in shots), len(shots))
    return Reading(mean_of((int(bits[place]), each) for bits, each in (chances or {}).items()))
