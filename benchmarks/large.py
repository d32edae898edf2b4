"""Exact() on a 20-site Ising chain: accuracy, memory, and scaling in samples and depth."""

import numpy as np
import pennylane as qml
from common import peak_gib, report, timed

import qmegs_pl as qm

SITES, FIELD = 20, 4.0


def fit(depth, n_samples=500):
    plus = [qml.Hadamard(wire) for wire in range(SITES)]
    source = qm.HadamardTest(qm.models.ising(SITES, FIELD), plus, evolution=qm.Exact())
    estimator = qm.QMEGS(1, depth=depth, n_samples=n_samples, shots=10, random_state=0)
    return estimator.fit(source, progress=False).peaks_[0]


if __name__ == "__main__":
    memory = peak_gib("import large; large.fit(2)")
    report("memory", f"{memory:.2f} GiB", "2 GiB", memory < 2)
    base, _ = timed(lambda: fit(2))
    more, _ = timed(lambda: fit(2, 5000))
    deep, peak = timed(lambda: fit(20))
    report("ten times the samples", f"{more / base:.2f}x of {base:.1f} s", "2x", more < 2 * base)
    report("ten times the depth", f"{deep / base:.1f}x", "10x", deep < 10 * base)
    momenta = np.pi * (2 * np.arange(SITES) + 1) / SITES
    exact = -np.sqrt(1 + FIELD**2 - 2 * FIELD * np.cos(momenta)).sum()
    detail = f"{peak.eigenvalue:.4f} ± {peak.stderr:.4f}"
    report("ground energy", detail, f"{exact:.4f}", peak.interval[0] < exact < peak.interval[1])
