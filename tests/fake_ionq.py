"""A loopback IonQ service, which simulates the gate JSON that it is sent with its own code."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
FIXED = {"x": X, "y": Y, "z": Z, "h": (X + Z) / np.sqrt(2), "cnot": np.eye(4)[[0, 1, 3, 2]]}
AXES = {"rx": X, "ry": Y, "rz": Z, "zz": np.kron(Z, Z)}


def probabilities(circuit, n):
    """In IonQ's order: qubit 0 is the lowest bit of an outcome."""
    state = np.eye(1, 2**n, dtype=complex).reshape([2] * n)
    for gate in circuit:
        qubits = gate.get("targets") or [gate[k] for k in ("control", "target") if k in gate]
        matrix = FIXED.get(gate["gate"])
        if matrix is None:
            axis, half = AXES[gate["gate"]], gate["rotation"] / 2
            matrix = np.cos(half) * np.eye(len(axis)) - 1j * np.sin(half) * axis
        front = range(len(qubits))
        moved = np.moveaxis(state, qubits, front)
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        state = np.moveaxis(moved, front, qubits)
    return np.abs(state.T.ravel()) ** 2


class Service(ThreadingHTTPServer):
    """``posts`` and ``polls`` list the faults to give the coming requests, with None for none."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.jobs, self.posts, self.polls = [], [], []
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()

    def accept(self, job, status):
        given = job["input"]
        circuits = [each["circuit"] for each in given.get("circuits", [given])]
        with self.lock:
            number = len(self.jobs)
            self.jobs.append({**job, "circuits": circuits, "status": status})
        rng, histograms = np.random.default_rng(number), {}
        for k, circuit in enumerate(circuits):
            chances = probabilities(circuit, given["qubits"])
            if job["backend"].startswith("qpu"):
                chances = rng.multinomial(job["shots"], chances / chances.sum()) / job["shots"]
            histograms[f"child-{k}"] = {str(i): p for i, p in enumerate(chances) if p > 1e-14}
        self.jobs[number]["result"] = histograms if "circuits" in given else histograms["child-0"]
        return number

    @property
    def n_circuits(self):
        return sum(len(job["circuits"]) for job in self.jobs if job["status"] == "completed")


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        job = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        fault = self.server.posts.pop(0) if self.server.posts else None
        if isinstance(fault, int):
            return self.reply(fault, {"error": f"Refused {self.headers['Authorization']}"})
        number = self.server.accept(job, fault if fault in ("failed", "canceled") else "completed")
        if fault != "hang up":
            self.reply(200, {"id": str(number), "status": "submitted"})

    def do_GET(self):
        if self.server.polls and (fault := self.server.polls.pop(0)):
            return self.reply(fault, {"error": "Try later"})
        _, _, number, *results = self.path.partition("?")[0].split("/")
        job = self.server.jobs[int(number)]
        link = {"probabilities": {"url": f"/jobs/{number}/results"}}
        state = {"id": number, "status": job["status"], "results": link}
        self.reply(200, job["result"] if results else state)

    def reply(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass
