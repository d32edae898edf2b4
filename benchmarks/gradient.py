"""The gradient in all 16 coefficients of the 8-site Ising model, against one forward evaluation."""

import numpy as np
import pennylane as qml
from common import report, timed

import qmegs_pl as qm

coefficients, ops = qm.models.ising(8).terms()
coefficients = qml.numpy.array(coefficients)
plus = [qml.Hadamard(wire) for wire in range(8)]
ground = np.linalg.eigh(qml.matrix(qm.models.ising(8), range(8)))[1][:, 0]
exact = [np.vdot(ground, qml.matrix(op, range(8)) @ ground).real for op in ops]

for evolution in (qm.Trotter(), qm.Exact()):
    estimator = qm.QMEGS(1, depth=20, shots=None, random_state=0)
    estimator.fit(qm.HadamardTest(qm.models.ising(8), plus, evolution=evolution))

    def energy(c, estimator=estimator, evolution=evolution):
        return estimator.transform(qm.HadamardTest(qml.dot(c, ops), plus, evolution=evolution))[0]

    forward, _ = timed(lambda: energy(coefficients), 3)
    both, gradient = timed(lambda: qml.grad(energy)(coefficients), 3)
    error = np.abs(gradient - exact).max()
    detail = f"{both / forward:.1f} evaluations of {forward:.2f} s, error {error:.0e}"
    report(f"gradient with {evolution}", detail, "5", both <= 5 * forward and error < 1e-3)
