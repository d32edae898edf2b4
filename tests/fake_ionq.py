"""A loopback IonQ service, which simulates the gate JSON that it is sent with its own code."""

from datetime import UTC, datetime
from urllib.parse import parse_qs, urlsplit

import numpy as np
from fake_queue import Handler, Loopback, Refusal

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
FIXED = {"x": X, "y": Y, "z": Z, "h": (X + Z) / np.sqrt(2), "cnot": np.eye(4)[[0, 1, 3, 2]]}
AXES = {"rx": X, "ry": Y, "rz": Z, "zz": np.kron(Z, Z)}
STATES = {"queued": "ready", "cancelled": "canceled"}


def evolve(circuit, n):
    """The chance of each outcome. In IonQ's order, qubit 0 is an outcome's lowest bit."""
    state = np.eye(1, 2**n, dtype=complex).reshape([2] * n)
    for gate, qubits in circuit:
        matrix = FIXED.get(gate["gate"])
        if matrix is None:
            axis, half = AXES[gate["gate"]], gate["rotation"] / 2
            matrix = np.cos(half) * np.eye(len(axis)) - 1j * np.sin(half) * axis
        front = range(len(qubits))
        moved = np.moveaxis(state, qubits, front)
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        state = np.moveaxis(moved, front, qubits)
    return np.abs(state.T.ravel()) ** 2


def probabilities(circuit):
    """The outcomes that can occur, and their chances. Idle qubits stay 0."""
    wired = [
        (g, g.get("targets") or [g[k] for k in ("control", "target") if k in g]) for g in circuit
    ]
    used = sorted({q for _, qubits in wired for q in qubits})
    chances = evolve([(g, [*map(used.index, qubits)]) for g, qubits in wired], len(used))
    outcomes = [sum((i >> k & 1) << q for k, q in enumerate(used)) for i in range(chances.size)]
    return outcomes, chances / chances.sum()


class Routes(Handler):
    def route(self, method, body):
        queue, url = self.server, urlsplit(self.path)
        _, _, *path = url.path.split("/")
        if method == "POST":
            debiased = body.get("settings", {}).get("error_mitigation", {}).get("debiasing")
            if body["backend"] not in queue.machines or (debiased and body["shots"] < 500):
                raise Refusal(400)
            circuits = [each["circuit"] for each in body["input"].get("circuits", [body["input"]])]
            job = queue.submit({**body, "circuits": circuits}, [body["shots"]] * len(circuits))
            return {"id": job["id"], "status": "submitted"}
        if not path:
            own = [each for job in queue.listed()[::-1] for each in (*children(job), told(job))]
            jobs = own + queue.history
            start = int(parse_qs(url.query).get("next", [0])[0])
            more = start + 3 < len(jobs)
            return {"jobs": jobs[start : start + 3], "next": str(start + 3) if more else None}
        name, _, child = path[0].partition(".")
        if method == "PUT" and path[1:] == ["status", "cancel"]:
            return told(queue.cancel(name))
        if not path[1:]:
            record = children(queue.read(name))[int(child)] if child else told(queue.poll(name))
            return record | {"results": self.results(record)}
        job = queue.read(name)
        several = len(job["circuits"]) > 1 and not child
        usual = ["results", "probabilities", *["aggregated"] * several]
        if path[1:] != (["artifacts", "a1"] if queue.links == "artifact" else usual):
            raise Refusal(404)
        if queue.empty_replies:
            queue.empty_replies -= 1
            return {}
        if not several:
            return self.histogram(job, int(child or 0))
        # A JSON object has no order.
        return {f"{name}.{k}": self.histogram(job, k) for k in range(len(job["ran"]))[::-1]}

    def results(self, record):
        several = bool(record["child_job_ids"])
        if record["status"] != "completed" or self.server.links is None:
            return None
        if self.server.links == "url":
            url = f"/jobs/{record['id']}/results/probabilities" + "/aggregated" * several
            return {"probabilities": {"url": url}}
        kind = f"ionq.result.probabilities{'-aggregate' * several}.json.v1"
        return {kind: {"id": "a1", "format": kind, "media_type": "application/json"}}

    def histogram(self, job, k):
        outcomes, chances = self.server.simulate(job["circuits"][k])
        noise = job.get("noise", {"model": "ideal"})
        if job["backend"] != "simulator" or noise["model"] != "ideal":
            rng = np.random.default_rng(noise.get("seed", [job["number"], k]))
            chances = rng.multinomial(job["shots"], chances) / job["shots"]
        found = {str(i): p for i, p in zip(outcomes, chances, strict=True) if p > 1e-14}
        job.setdefault("histograms", {})[k] = found
        return found

    def refusal(self, refusal: Refusal):
        return {"error": f"Refused {self.headers['Authorization']}"}, {}


def told(job, **changes):
    several = len(job["circuits"]) > 1
    record = {
        "id": job["id"],
        "status": job["status"],
        "name": job.get("name"),
        "metadata": job.get("metadata"),
        "submitted_at": datetime.fromtimestamp(job["time"], UTC).isoformat(),
        "parent_job_id": None,
        "child_job_ids": [f"{job['id']}.{k}" for k in range(len(job["ran"]))] if several else None,
    } | changes
    if record["status"] == "failed":
        record["failure"] = {"code": "QuotaExhaustedError", "message": job["reason"]}
    return record | {"status": STATES.get(record["status"], record["status"])}


def children(job):
    return [
        told(job, id=name, parent_job_id=job["id"], child_job_ids=None)
        if not job["ran"][k]
        else told(job, id=name, parent_job_id=job["id"], child_job_ids=None, status="completed")
        for k, name in enumerate(told(job)["child_job_ids"] or ())
    ]


class Service(Loopback):
    """As in version 0.4 of IonQ's OpenAPI description.

    Attributes:
        links: Whether a job gives its results as an "artifact", by a "url", or not at all.
        history: Older jobs of the account, newest first.
    """

    routes = Routes
    simulate = staticmethod(probabilities)
    machines = ("simulator", "qpu.forte-1", "qpu.forte-enterprise-1")
    links, empty_replies = "artifact", 0

    def __init__(self):
        super().__init__()
        self.history = []
