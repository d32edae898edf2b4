"""IonQ, through the translation and the HTTP client of pennylane-ionq."""

import copy
from datetime import datetime
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _optional
from .._checks import Array
from ..execution.service import NOT_RUN, Reading, Service, time_of
from ..round import State
from .queued import Queued, mean_of

_ENDINGS: dict[str, State] = {"completed": "done", "failed": "failed", "canceled": "cancelled"}
# IonQ's limit on the entries of a job's metadata.
_MOST_METADATA = 10
# The fewest shots with which IonQ debiases a circuit.
_DEBIASED_SHOTS = 500
# The artifacts that are read, by their format.
_FORMATS = tuple(
    f"ionq.result.{kind}.json.v1"
    for kind in ("probabilities-aggregate", "probabilities", "histogram")
)
# The most by which this machine's clock is taken to be ahead of IonQ's, in seconds.
_CLOCK_ERROR = 86_400
#: The machine that the name "ionq.qpu" means. IonQ no longer lists the plugin's own default.
DEFAULT_MACHINE = "forte-1"
_PLUGINS_MACHINE = "qpu.aria-1"


class IonQ(Queued):
    max_shots = 1_000_000
    # A job holds 150,000 gates, and its body of at most 10 MB holds little more.
    batch_gates = 150_000
    analytic = False
    counted = "IonQ compiles the circuits itself. Each gate counts as one of its native ones."
    _SETTINGS = ("noise_model", "noise_seed", "compilation", "error_mitigation")

    def _configure(self, device: Device) -> None:
        self.simulator = False
        self.machine = device.target
        self._noisy = device.noise_model not in (None, "ideal")
        # A job has one seed, and circuits that shared it could share their random numbers.
        self.batch_circuits = 1 if self._noisy and device.noise_seed is not None else 100
        if (device.error_mitigation or {}).get("debiasing"):
            self.min_shots = _DEBIASED_SHOTS
        if device.sharpen:
            raise ValueError("IonQ's sharpen option distorts the probabilities. Turn it off.")
        if device.dry_run:
            raise ValueError("IonQ's dry_run option returns no results. Use QMEGS.dry_run instead.")
        if device.gateset != "qis":
            raise ValueError(f"IonQ's gateset must be 'qis', but got {device.gateset!r}.")

    def identity(self) -> list[str]:
        name, machine, *transforms = super().identity()
        # A run that was begun by name stays the same experiment, and its open jobs are collected.
        by_name = getattr(self.device.target_device, "machine_left_open", False)
        return [name, _PLUGINS_MACHINE if by_name else machine, *transforms]

    def gate_limits(self) -> tuple[float, float]:
        return self.batch_gates, np.inf

    def service(self) -> Service:
        return IonQService(self.device.api_key, self.device.timeout, self.device.retry_delay)

    def _request(self, tapes: list[QuantumScript], seed: int) -> dict[str, Any]:
        plugin = copy.copy(self.device.target_device)
        if plugin.noise_seed is not None:
            plugin.noise_seed = (plugin.noise_seed + seed) % (2**31 - 1) + 1
        if self.machine != "simulator":
            # Left unsaid, debiasing starts at 500 shots, and raises the least price of a circuit.
            plugin.error_mitigation = {"debiasing": False} | (plugin.error_mitigation or {})
        plugin.reset(circuits_array_length=len(tapes))
        for index, tape in enumerate(tapes):
            plugin.check_validity(tape.operations, tape.observables)
            plugin.batch_apply(tape.operations, index)
        if len(shots := {tape.shots.total_shots for tape in tapes}) > 1:
            raise ValueError(
                "An IonQ job has one number of shots, but a transform gave several. Use transforms "
                "on the device that leave the shots as they are."
            )
        return dict(plugin.job, shots=shots.pop())

    def _outcomes(self, found: Array, shots: list[int], seed: int) -> Array:
        if self.machine != "simulator" or self._noisy:
            return found
        # Only the ideal simulator ignores the shots, and returns exact probabilities.
        chances = np.clip((1 + np.nan_to_num(found)) / 2, 0, 1)
        means = 2 * np.random.default_rng(seed).binomial(shots, chances) / shots - 1
        return np.where(np.isfinite(found), means, np.nan)


class IonQService(Service):
    def __init__(
        self, key: str | None = None, timeout: float | None = None, pause: float | None = None
    ) -> None:
        api = _optional.require("pennylane_ionq.api_client", "Reaching IonQ")
        # The client's own retries would post a job again after a lost reply.
        self._client = api.APIClient(api_key=key, timeout=timeout, retry_delay=pause, max_retries=0)
        self.address = {"vendor": "ionq"}
        self.pause = self._client.retry_delay
        self._searches: dict[str, tuple[dict[str, object], list[str]]] = {}

    def keys(self) -> list[object]:
        return [self._client.AUTHENTICATION_TOKEN]

    def send(self, request: dict[str, Any], token: str) -> str:
        job = {"name": token} | request
        metadata = request.get("metadata") or {}
        if len(metadata) < _MOST_METADATA:
            job["metadata"] = metadata | {"qmegs": token}
        elif job["name"] != token:
            job["name"] += f" {token}"
        return str(_read(self._client.post("jobs", job))["id"])

    def find(self, token: str) -> list[str]:
        # The list has no filter by name. A search that an error breaks off goes on from its page.
        query, found = self._searches.setdefault(token, ({"limit": 100}, []))
        while True:
            page = _read(self._client.get("jobs", query))
            for job in page["jobs"]:
                marked = token in f"{job.get('name')} {job.get('metadata')}"
                if marked and not job.get("parent_job_id"):
                    found.append(str(job["id"]))
            if not page.get("next") or _rest_is_older(page["jobs"], time_of(token)):
                return self._searches.pop(token)[1]
            query["next"] = page["next"]

    def poll(self, id: str) -> tuple[State, str]:
        job = self._job(id)
        failure = job.get("failure") or {}
        reason = ": ".join(str(failure[k]) for k in ("code", "message", "error") if failure.get(k))
        return _state(job), reason

    def fetch(self, id: str, qubits: list[int]) -> list[Reading]:
        job = self._job(id)
        children = job.get("child_job_ids") or []
        if _state(job) != "done":
            # Each circuit is a job of its own, and is billed if it ran.
            known = len(children) == len(qubits)
            histograms = [*map(self._salvage, children)] if known else [None] * len(qubits)
        elif len(qubits) == 1 and not children:
            histograms = [self._result(job, several=False)]
        else:
            result = self._result(job, several=True)
            # A job of one circuit may be answered either way.
            if result and not isinstance(next(iter(result.values())), dict):
                result = {next(iter(children), id): result}
            keys = children if set(children) >= set(result) else list(result)
            histograms = [result.get(key, {}) for key in keys] or [{}] * len(qubits)
        return [*map(_reading, histograms, qubits)]

    def cancel(self, id: str) -> None:
        import requests

        # The plugin's client has no PUT.
        client = self._client
        url = client.join_path(f"jobs/{id}/status/cancel")
        timeout = client.TIMEOUT_SECONDS or None
        _read(requests.put(url, headers=client.HEADERS, timeout=timeout))

    def _job(self, id: str) -> Any:
        return _read(self._client.get(f"jobs/{id}"))

    def _salvage(self, child: str) -> Any:
        response = self._client.get(f"jobs/{child}")
        if response.status_code == 404:
            return None
        if (job := _read(response))["status"] in ("started", "running"):
            raise TimeoutError(f"The circuit {child} is still running.")
        return self._result(job, several=False) if _state(job) == "done" else None

    def _result(self, job: dict[str, Any], several: bool) -> Any:
        """A job's outcomes with their weights, or for several circuits those of each child."""
        results = job.get("results") or {}
        artifacts = (results[name]["id"] for name in _FORMATS if results.get(name))
        if artifact := next(artifacts, None):
            path = f"jobs/{job['id']}/artifacts/{artifact}"
        else:
            usual = f"jobs/{job['id']}/results/probabilities" + "/aggregated" * several
            path = (results.get("probabilities") or {}).get("url") or usual
        result = _read(self._client.get(path)) or {}
        only = next(iter(result.values()), None)
        return only if isinstance(only, dict) and not several else result


def _reading(histogram: dict[str, float] | None, qubit: int) -> Reading:
    """An outcome is an integer whose lowest bit is qubit 0. Only those that occur are listed."""
    if histogram is None:
        return NOT_RUN
    return Reading(
        mean_of((int(outcome) >> qubit & 1, each) for outcome, each in histogram.items())
    )


def _rest_is_older(jobs: list[dict[str, Any]], time: float) -> bool:
    """Whether a page runs from new to old, which is not promised, and ends before a time."""
    stamps = [job.get("submitted_at") for job in jobs]
    if not (stamps and all(stamps)):
        return not stamps
    times = [datetime.fromisoformat(str(each)).timestamp() for each in stamps]
    descends = times == sorted(times, reverse=True) and times[0] > times[-1]
    return descends and times[-1] < time - _CLOCK_ERROR


def _state(job: dict[str, Any]) -> State:
    return _ENDINGS.get(job["status"].lower(), "queued")


def _read(response: Any) -> Any:
    import requests

    if not response.ok:
        raise requests.HTTPError(f"{response.status_code} {response.text}", response=response)
    return response.json()
