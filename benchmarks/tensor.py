"""Matrix product states on default.tensor: the long chain, the sweep's speed, and truncation.

    python benchmarks/tensor.py [chain | speed | truncation]

Times are CPU seconds.
"""

import resource
import sys
import time
from dataclasses import replace

import numpy as np
import pennylane as qml
from common import report

import qmegs_pl as qm


def open_chain(n, field=2.0):
    bonds = [qml.Z(i) @ qml.Z(i + 1) for i in range(n - 1)]
    return qml.dot([-1.0] * (n - 1) + [-field] * n, bonds + [qml.X(i) for i in range(n)])


def free_fermions(n, field=2.0):
    """The ground energy of `open_chain`."""
    return -np.linalg.svd(field * np.eye(n) + np.eye(n, k=1), compute_uv=False).sum()


def along_field(n):
    return [qml.Hadamard(i) for i in range(n)]


def mps(bond):
    return qml.device("default.tensor", method="mps", max_bond_dim=bond)


def cpu(job):
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def chain():
    source = qm.HadamardTest(open_chain(100), along_field(100), device=mps(24))
    estimator = qm.QMEGS(1, precision=0.02, gap=2, random_state=0)
    seconds, _ = cpu(lambda: estimator.fit(source, progress=False))
    (peak,) = estimator.peaks_
    low, high = peak.interval
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    exact = free_fermions(100)
    found = f"{peak.eigenvalue:.4f} ± {(high - low) / 2:.4f} against {exact:.4f}"
    met = low <= exact <= high and high - low <= 0.04 and not peak.flags
    report("ground energy of 100 sites", found, "±0.02, covering", met)
    report("its time", f"{seconds:.0f} s", "300 s", seconds < 300)
    report("its memory", f"{gib:.2f} GiB", "2 GiB", gib < 2)
    print(f"        step {estimator.signal_.step:.2g}, {estimator.cost_}, {peak.errors}")


def speed():
    """The device runs the very circuits that hardware would be sent, each from its start."""
    times = np.linspace(0.25, 3, 12)

    def source():
        evolution = qm.Trotter(2, 0.1)
        return qm.HadamardTest(open_chain(40), along_field(40), device=mps(16), evolution=evolution)

    def swept():
        return source().measure(times, shots=None, progress=False).means

    def one_by_one(tapes):
        return np.array(qml.execute(tapes, mps(16), diff_method=None, cache=False))

    tapes = [source().circuit(each, phase) for each in times for phase in (0, np.pi / 2)]
    # The first calls load quimb's compiled functions.
    swept()
    one_by_one(tapes[:1])
    fast, ours = cpu(swept)
    slow, theirs = cpu(lambda: one_by_one(tapes))
    detail = f"{slow / fast:.0f}x ({fast:.2f} s against {slow:.0f} s)"
    report("24 circuits of 40 sites, swept", detail, "20x", slow / fast >= 20)
    print(f"        the means differ by at most {np.abs(ours - theirs).max():.1e}")


def truncation(n=10, n_seeds=20):
    """Coverage of the formula's own level, so that no bound on Trotter error hides a miss."""
    exchange = [p(i) @ p(i + 1) for i in range(n - 1) for p in (qml.X, qml.Y, qml.Z)]
    models = {
        "open Ising, field 1.2": (open_chain(n, 1.2), along_field(n), 0.5),
        "Ising ring, field 2": (qm.models.ising(n, 2.0), along_field(n), 2.0),
        "Heisenberg": (qml.dot([0.25] * len(exchange), exchange), "01" * (n // 2), None),
    }
    for name, (hamiltonian, state, gap) in models.items():
        depth = 4.0 if gap else 16.0
        # With no bound on Trotter error, the last and shorter step must leave none to speak of.
        evolution = qm.Trotter(2, depth / 200)
        levels = _levels(hamiltonian, state, evolution)
        times = np.random.default_rng(0).uniform(0, depth, 100)
        # The last bond cannot truncate, and is the control.
        for bond in (2, 4, 8, 16, 2 ** (n // 2)):
            source = qm.HadamardTest(hamiltonian, state, device=mps(bond), evolution=evolution)
            exact = replace(source.measure(times, shots=None, progress=False), bias=0.0)
            counts = np.zeros(3, int)
            for seed in range(n_seeds):
                signal = _with_shots(exact, 10 ** (2 + seed % 3), seed)
                aware, unaware = (
                    qm.QMEGS(1, gap=gap).fit(each).peaks_[0]
                    for each in (signal, replace(signal, truncation=0.0))
                )
                flagged = "truncated" in aware.flags
                counts += flagged, _misses(aware, levels), _misses(unaware, levels)
            detail = (
                f"{counts[1]} unflagged misses in {n_seeds}, and {counts[0]} flagged as truncated "
                f"({counts[2]} misses with the bounds removed)"
            )
            report(f"{name}, bond {bond}", detail, "10%", counts[1] <= n_seeds / 10)


def _levels(hamiltonian, state, evolution):
    """The formula's levels that hold 2% of the state, by dense diagonalisation of one step."""
    experiment = qm.HadamardTest(hamiltonian, state, evolution=evolution)._experiment(None)
    simulator = experiment.simulator()
    angles, vectors = simulator.eigenbasis
    weights = np.abs(simulator.states[0] @ vectors.conj()) ** 2
    return angles[weights > 0.02] / evolution.step


def _with_shots(exact, shots, seed):
    zeros = np.random.default_rng(seed).binomial(shots, (1 + np.clip(exact.means, -1, 1)) / 2)
    return replace(exact, shots=shots, means=2 * zeros / shots - 1)


def _misses(peak, levels):
    low, high = peak.interval
    return not peak.flags and not ((low <= levels) & (levels <= high)).any()


if __name__ == "__main__":
    for part in sys.argv[1:] or ("chain", "speed", "truncation"):
        {"chain": chain, "speed": speed, "truncation": truncation}[part]()
