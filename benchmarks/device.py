"""qmegs.qubit on a 12-site Ising experiment, against Lightning and, if installed, QURI Algo.

The rivals run a few of the 500 times, and their seconds are scaled up by the total evolution time:
every 50th time in order of length for Lightning, and the three shortest of those for QURI Algo.
"""

import importlib.util
from functools import partial

import numpy as np
from common import report, timed

import qmegs_pl as qm

SITES, STEP, DEPTH = 12, 0.02, 20.0
hamiltonian = qm.models.ising(SITES)
times = qm.sampler.real_times(500, DEPTH, random_state=0)
subset = times[np.argsort(abs(times))][25::50]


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
rivals = {"lightning.qubit": (lambda at: experiment("lightning.qubit", at), subset, 1e-9)}
if importlib.util.find_spec("quri_algo"):
    # QURI Algo divides each time into equal steps, so its Trotter error differs a little.
    rivals["QURI Algo"] = (quri, subset[:3], 0.05)
else:
    print("skipped QURI Algo: pip install quri-algo 'quri-parts[qulacs]'")
for name, (rival, at, tolerance) in rivals.items():
    seconds, means = timed(partial(rival, at))
    np.testing.assert_allclose(means, experiment("qmegs.qubit", at), atol=tolerance)
    theirs = seconds * abs(times).sum() / abs(at).sum()
    detail = f"{theirs / ours:.0f}x ({ours:.2f} s against {theirs:.0f} s)"
    report(f"against {name}", detail, "200x", theirs >= 200 * ours)
