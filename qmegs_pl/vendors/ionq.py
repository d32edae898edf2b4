"""IonQ, through the translation and the HTTP client of pennylane-ionq."""

import copy
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _optional
from .._checks import Array
from ..execution.service import Service
from ..round import State
from .queued import Queued, mean_of

_ENDINGS: dict[str, State] = {"completed": "done", "failed": "failed", "canceled": "cancelled"}
_MOST_METADATA = 10


class IonQ(Queued):
    max_shots = 1_000_000
    # A job holds 150,000 gates, and its body of at most 10 MB holds little more.
    batch_gates = 150_000
    analytic = False
    _SETTINGS = ("noise_model", "noise_seed", "compilation", "error_mitigation")

    def _configure(self, device: Device) -> None:
        self.simulator, self.machine = False, device.target
        self._noisy = device.noise_model not in (None, "ideal")
        # A job has one seed, and circuits that shared it could share their random numbers.
        self.batch_circuits = 1 if self._noisy and device.noise_seed is not None else 100
        if device.sharpen:
            raise ValueError("IonQ's sharpen option distorts the probabilities. Turn it off.")
        if device.dry_run:
            raise ValueError("IonQ's dry_run option returns no results. Use QMEGS.dry_run instead.")
        if device.gateset != "qis":
            raise ValueError(f"IonQ's gateset must be 'qis', but got {device.gateset!r}.")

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
            raise ValueError("An IonQ job has one number of shots, but a transform gave several.")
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
        self.address, self.pause = {"vendor": "ionq"}, self._client.retry_delay

    def keys(self) -> list[object]:
        return [self._client.AUTHENTICATION_TOKEN]

    def send(self, request: dict[str, Any], token: str) -> str:
        job, metadata = {"name": token} | request, request.get("metadata") or {}
        if len(metadata) < _MOST_METADATA:
            job["metadata"] = metadata | {"qmegs": token}
        elif job["name"] != token:
            job["name"] += f" {token}"
        return str(_read(self._client.post("jobs", job))["id"])

    def find(self, token: str) -> list[str]:
        # The list has no filter by name, and promises no order.
        query, found = dict[str, object](limit=100), list[str]()
        while True:
            page = _read(self._client.get("jobs", query))
            for job in page["jobs"]:
                marked = token in f"{job.get('name')} {job.get('metadata')}"
                if marked and not job.get("parent_job_id"):
                    found.append(str(job["id"]))
            if not (page.get("next") and page["jobs"]):
                return found
            query["next"] = page["next"]

    def poll(self, id: str) -> tuple[State, str]:
        job = self._job(id)
        failure = job.get("failure") or {}
        reason = ": ".join(str(failure[k]) for k in ("code", "message", "error") if failure.get(k))
        return _state(job), reason

    def fetch(self, id: str, qubits: list[int]) -> list[float]:
        job = self._job(id)
        children = job.get("child_job_ids") or []
        if _state(job) != "done":
            # Each circuit is a job of its own, and is billed if it ran.
            known = len(children) == len(qubits)
            histograms = [*map(self._salvage, children)] if known else [{}] * len(qubits)
        elif isinstance(next(iter((result := self._result(job)).values()), None), dict):
            keys = children if set(children) == set(result) else result
            histograms = [result[key] for key in keys]
        else:
            histograms = [result] if result else [{}] * len(qubits)
        # An outcome is an integer whose lowest bit is qubit 0. Only those that occur are listed.
        return [
            mean_of((int(outcome) >> qubit & 1, chance) for outcome, chance in histogram.items())
            for histogram, qubit in zip(histograms, qubits, strict=True)
        ]

    def cancel(self, id: str) -> None:
        import requests

        # The plugin's client has no PUT.
        client = self._client
        url, timeout = client.join_path(f"jobs/{id}/status/cancel"), client.TIMEOUT_SECONDS or None
        _read(requests.put(url, headers=client.HEADERS, timeout=timeout))

    def _job(self, id: str) -> Any:
        return _read(self._client.get(f"jobs/{id}"))

    def _salvage(self, child: str) -> Any:
        response = self._client.get(f"jobs/{child}")
        if response.status_code == 404:
            return {}
        if (job := _read(response))["status"] in ("started", "running"):
            raise TimeoutError(f"The circuit {child} is still running.")
        return self._result(job) if _state(job) == "done" else {}

    def _result(self, job: dict[str, Any]) -> Any:
        link = (job.get("results") or {}).get("probabilities") or {}
        return _read(self._client.get(link.get("url") or f"jobs/{job['id']}/results/probabilities"))


def _state(job: dict[str, Any]) -> State:
    return _ENDINGS.get(job["status"].lower(), "queued")


def _read(response: Any) -> Any:
    import requests

    if not response.ok:
        raise requests.HTTPError(f"{response.status_code} {response.text}", response=response)
    return response.json()
