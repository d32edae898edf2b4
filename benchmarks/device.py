"""qmegs.qubit on a 12-site Ising experiment, against Lightning and, if installed, QURI Algo.

The rivals run every 50th time, in order of length, and their time is scaled up to all 500.
"""

import importlib.util

import numpy as np
from common import ising, report, timed

import qmegs_pl as qm

SITES, STEP, DEPTH = 12, 0.02, 20.0
hamiltonian = ising(SITES)
times = qm.sampler.real_times(500, DEPTH, random_state=0)
subset = times[np.argsort(abs(times))][25::50]
scale = abs(times).sum() / abs(subset).sum()


def experiment(device, at):
    source = qm.HadamardTest(hamiltonian, "0" * SITES, device=device, evolution=qm.Trotter(2, STEP))
    return source.measure(at, shots=None, progress=False).means


def quri(at):
    from quri_algo.core.estimator.time_evolution.trotter import TrotterTimeEvolutionHadamardTest
    from quri_algo.problem import QubitHamiltonian
    from quri_parts.core.operator import Operator, pauli_label
    from quri_parts.core.state import quantum_state
    from quri_parts.qulacs.sampler import create_qulacs_vector_ideal_sampler

    terms = {f"Z{i} Z{(i + 1) % SITES}": -1.0 for i in range(SITES)}
    terms |= {f"X{i}": -4.0 for i in range(SITES)}
    problem = QubitHamiltonian(SITES, Operator({pauli_label(k): c for k, c in terms.items()}))
    sampler = create_qulacs_vector_ideal_sampler()
    values = []
    for time in at:
        steps = max(round(abs(time) / STEP), 1)
        test = TrotterTimeEvolutionHadamardTest(problem, sampler, n_trotter=steps, trotter_order=2)
        values.append(test(quantum_state(SITES), time, 10**9).value)
    return np.array(values).view(float)


ours, _ = timed(lambda: experiment("qmegs.qubit", times), 5)
reference = experiment("qmegs.qubit", subset)
rivals = {"lightning.qubit": (lambda at: experiment("lightning.qubit", at), 1e-9)}
if importlib.util.find_spec("quri_algo"):
    # QURI Algo divides each time into equal steps, so its Trotter error differs a little.
    rivals["QURI Algo"] = (quri, 0.05)
else:
    print("skipped QURI Algo: pip install quri-algo 'quri-parts[qulacs]'")
for name, (rival, tolerance) in rivals.items():
    seconds, means = timed(lambda rival=rival: rival(subset))
    np.testing.assert_allclose(means, reference, atol=tolerance)
    ratio = seconds * scale / ours
    detail = f"{ratio:.0f}x ({ours:.2f} s against {seconds * scale:.0f} s)"
    report(f"against {name}", detail, "200x", ratio >= 200)
