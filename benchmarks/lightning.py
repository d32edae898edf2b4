"""Our circuits on lightning.qubit against a plain QNode with a controlled template."""

import numpy as np
import pennylane as qml
from common import report, timed

import qmegs_pl as qm

STEP = 0.02
hamiltonian, times = qm.models.ising(8), STEP * np.linspace(95.5, 104.5, 50)


@qml.qnode(qml.device("lightning.qubit", wires=9))
def plain(time):
    qml.Hadamard(8)
    qml.ctrl(qml.ApproxTimeEvolution(hamiltonian, time, round(time / STEP)), control=8)
    qml.Hadamard(8)
    return qml.expval(qml.Z(8))


slow = timed(lambda: [plain(time) for time in times[::10]])[0] / 5
for order in (1, 2):

    def ours(order=order):
        evolution = qm.Trotter(order, STEP)
        source = qm.HadamardTest(
            hamiltonian, "0" * 8, device="lightning.qubit", evolution=evolution
        )
        return source.measure(times, progress=False)

    fast = timed(ours, 3)[0] / (2 * times.size)
    detail = f"{slow / fast:.0f}x ({1e3 * fast:.1f} ms a circuit against {slow:.2f} s)"
    report(f"order {order}, 100 steps of 8-site Ising", detail, "30x", slow / fast >= 30)
