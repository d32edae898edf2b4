"""IBM's machines, through pennylane-qiskit's translation and Qiskit Runtime's Sampler."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _optional
from ..circuits.propagator import Pieces
from ..errors import warn
from ..execution.experiment import Placement
from ..execution.service import NOT_RUN, Reading, Service, VendorError
from ..round import State
from . import private_names
from .aer import simulator_options
from .backend import Backend
from .qiskit_compiler import Compiler, joined
from .queued import Queued, mean_of

_T = TypeVar("_T")
_ENDINGS: dict[str, State] = {"DONE": "done", "ERROR": "failed", "CANCELLED": "cancelled"}
_ESTIMATOR_OPTIONS = ("resilience_level", "resilience", "default_precision", "seed_estimator")
# These decide how a job is filed and stopped, and not what it measures.
_HOUSEKEEPING = ("default_shots", "environment", "max_execution_time")
# Jobs that no service holds, by token. They exist only as objects, which Ctrl-C must not lose.
_local_jobs: dict[str, Any] = {}


class QiskitRemote(Queued):
    """Circuits go to the Sampler, since the Estimator picks its own shots and mitigates them."""

    max_shots = batch_shots = 10_000_000
    # Well inside IBM's limits on instructions, and about 1 GiB while it is translated.
    batch_gates = 2_000_000
    analytic = False
    recounts = True

    def _configure(self, device: Device) -> None:
        from qiskit_ibm_runtime import SamplerOptions

        self.simulator = False
        self.batch_circuits = np.inf
        self.machine = device.backend.name
        given = private_names.sampler_options(device)
        self._options = options = {k: v for k, v in given.items() if v is not None}
        if ignored := [name for name in _ESTIMATOR_OPTIONS if options.pop(name, None)]:
            warn(
                f"{' and '.join(ignored)} will have no effect: circuits go to IBM's Sampler, which "
                "returns plain shots. Fit with decay=True to allow for noise."
            )
        seed = options.pop("seed_simulator", None)
        parsed = SamplerOptions()
        try:
            parsed.update(**options)
        except ValueError as error:
            raise ValueError(f"IBM's Sampler does not take the device's options: {error}") from None
        seeds = seed, parsed.simulator.seed_simulator, device.backend.options.get("seed_simulator")
        self._seed = next((int(s) for s in seeds if isinstance(s, int | np.integer)), None)
        self.counted = f"They are counted as compiled for {device.compile_backend.name}."
        self._decoupling = True
        self._compiler = self._new_compiler()

    def _new_compiler(self) -> Compiler:
        device = self.device
        options = private_names.transpile_options(device)
        return Compiler(device.compile_backend, options, device.wires.labels)

    def placement(self, sample: Callable[[], Pieces]) -> Placement:
        if self._compiler.layout is None:
            self._compiler.choose(self.wires, sample())
        assert self._compiler.layout is not None
        return Placement(qubits=[*self._compiler.layout.values()], decoupling=self._decoupling)

    def place(self, placement: Placement) -> None:
        numbers = self.device.wires.indices(list(self.wires))
        self._compiler.pin(dict(zip(numbers, placement["qubits"], strict=True)))
        self._decoupling = placement["decoupling"]

    def unplaced(self) -> Backend:
        twin = copy.copy(self)
        twin._compiler = self._new_compiler()
        return twin

    def two_qubit_gates(self, pieces: Pieces) -> int:
        return self._compiler.count(pieces)

    def marked(self, pieces: Pieces) -> Pieces:
        barrier = qml.Barrier(self.wires[-1:])
        pieces = joined(pieces)
        # A step that repeats has a barrier to each side.
        return [([barrier, *ops, barrier] if n > 1 else ops, n) for ops, n in pieces]

    def settings(self) -> dict[str, object]:
        device = self.device
        options = {k: v for k, v in self._options.items() if k not in _HOUSEKEEPING}
        target = None if device.compile_backend is device.backend else device.compile_backend.name
        transpile = private_names.transpile_options(device)
        ours = {"sampler": options, "transpile": transpile, "target": target}
        return ours | simulator_options(device.backend) | {"seed_simulator": self._seed}

    @property
    def _runtime(self) -> Any:
        return self.device.service or getattr(self.device.backend, "service", None)

    def service(self) -> Service:
        backend = self.device.backend
        if (runtime := self._runtime) is None:
            return LocalService(free=_is_simulator(backend))
        return IBMService(runtime, *private_names.ibm_instance(backend))

    def _request(self, tapes: list[QuantumScript], seed: int) -> tuple[Any, list[Any]]:
        from qiskit_ibm_runtime import SamplerV2

        device = self.device
        sampler = SamplerV2(mode=device.session or device.backend)
        # A simulator has no idle time to decouple.
        if self._decoupling and self._runtime is not None:
            sampler.options.dynamical_decoupling.enable = True
        sampler.options.update(**copy.deepcopy(self._options))
        if self._seed is not None:
            # One fixed seed would repeat the same random numbers in every job. 0 means no seed.
            sampler.options.simulator.seed_simulator = (self._seed + seed) % (2**31 - 1) + 1
        circuits = self._compiler.circuits(tapes)
        return sampler, [
            (each, None, t.shots.total_shots) for each, t in zip(circuits, tapes, strict=True)
        ]


class IBMService(Service):
    reposts = True

    def __init__(self, runtime: Any, instance: str | None = None, client: Any = None) -> None:
        self._runtime = runtime
        self._client = client
        self._jobs: dict[str, Any] = {}
        self.address = {"vendor": "ibm"} | ({"instance": instance} if instance else {})

    def ask(self, method: Callable[..., _T], *arguments: object) -> _T:
        if self._client is None:
            return super().ask(method, *arguments)
        with private_names.using_ibm_client(self._runtime, self._client):
            return super().ask(method, *arguments)

    @classmethod
    def at(cls, instance: str | None = None) -> Service:
        """The queue, with the user's saved account."""
        _optional.require("pennylane_qiskit", "Reaching IBM")
        from qiskit_ibm_runtime import QiskitRuntimeService

        return cls(QiskitRuntimeService(instance=instance), instance)

    def keys(self) -> list[object]:
        # A local service has no account.
        account: dict[str, str] = getattr(self._runtime, "active_account", dict)() or {}
        return [account.get("token")]

    def send(self, request: tuple[Any, list[Any]], token: str) -> str:
        sampler, pubs = request
        environment = sampler.options.environment
        environment.job_tags = list(dict.fromkeys([*(environment.job_tags or ()), token]))
        job = sampler.run(pubs)
        self._jobs[job.job_id()] = job
        return str(job.job_id())

    def find(self, token: str) -> list[str]:
        jobs = self._runtime.jobs(job_tags=[token])
        self._jobs = {job.job_id(): job for job in jobs} | self._jobs
        if len(jobs) > 1:
            jobs = sorted(jobs, key=lambda job: _state(job) != "done")
        return [job.job_id() for job in jobs]

    def poll(self, id: str) -> tuple[State, str]:
        job = self._job(id)
        state = _state(job)
        reason = (job.error_message() or "") if state == "failed" else ""
        return state, " ".join(reason.removeprefix(f"Job {id} has failed:").split())

    def fetch(self, id: str, qubits: list[int]) -> list[Reading]:
        job = self._job(id)
        if _state(job) != "done":
            return [NOT_RUN] * len(qubits)
        registers = (pub.join_data() for pub in job.result())
        return [*map(_reading, registers, qubits)]

    def cancel(self, id: str) -> None:
        self._job(id).cancel()

    def _job(self, id: str) -> Any:
        if id not in self._jobs:
            self._jobs[id] = self._runtime.job(id)
        return self._jobs[id]


class LocalService(IBMService):
    """Any other Qiskit backend. Its Sampler runs in this process, and its jobs end with it.

    Args:
        free: Whether the backend is a simulator, so that a job that is gone has cost nothing.
    """

    pause = 0.0
    reposts = False

    def __init__(self, free: bool) -> None:
        super().__init__(None)
        self.address = {"vendor": "local"}
        self._free = free

    def refused(self, error: VendorError) -> bool:
        return True

    def send(self, request: tuple[Any, list[Any]], token: str) -> str:
        sampler, pubs = request
        _local_jobs[token] = sampler.run(pubs)
        return str(_local_jobs[token].job_id())

    def find(self, token: str) -> list[str]:
        # If it is gone, `poll` says so.
        return [_local_jobs[token].job_id() if token in _local_jobs else token]

    def poll(self, id: str) -> tuple[State, str]:
        if (job := self._job(id)) is None:
            gone = "its process has ended, and this backend cannot be asked for it"
            return "refused" if self._free else "failed", gone
        if _state(job) == "failed":
            try:
                job.result()
            except Exception as error:
                return "failed", f"{type(error).__name__}: {error}"
        return _state(job), ""

    def fetch(self, id: str, qubits: list[int]) -> list[Reading]:
        if self._job(id) is None:
            return [NOT_RUN] * len(qubits)
        means = super().fetch(id, qubits)
        del _local_jobs[next(t for t, job in list(_local_jobs.items()) if job.job_id() == id)]
        return means

    def _job(self, id: str) -> Any:
        return next((job for job in list(_local_jobs.values()) if job.job_id() == id), None)


def _is_simulator(backend: Any) -> bool:
    from qiskit.providers.basic_provider import BasicSimulator
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer.backends.aerbackend import AerBackend
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    return isinstance(backend, AerBackend | BasicSimulator | FakeBackendV2 | GenericBackendV2)


def _reading(register: Any, bit: int) -> Reading:
    # Qiskit writes bit 0 on the right.
    outcomes = ((int(bits[-1 - bit]), n) for bits, n in register.get_counts().items())
    return Reading(mean_of(outcomes), register.num_shots)


def _state(job: Any) -> State:
    status = job.status()
    return _ENDINGS.get(getattr(status, "name", status), "queued")
