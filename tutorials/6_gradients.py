r"""
Gradients
=========

After a fit, ``transform`` gives the same levels for another source, and it is differentiable. For
:math:`H = \sum_j c_j P_j`, an energy's gradient is the Hellmann-Feynman value,

.. math:: \frac{\partial E}{\partial c_j} = \langle E|P_j|E\rangle,

although the eigenstate is never prepared. JAX and Torch work in the same way as autograd does here.
"""

import matplotlib.pyplot as plt
import pennylane as qml
from pennylane import numpy as np

import qmegs_pl as qm

ops = [qml.Z(0) @ qml.Z(1), qml.X(0), qml.X(1)]


def source(coefficients, angle=0.0):
    def state():
        qml.Hadamard(0)
        qml.X(1)
        qml.CNOT([0, 1])
        qml.RY(angle, 0)
        qml.RY(angle, 1)

    return qm.HadamardTest(qml.Hamiltonian(coefficients, ops), state)


start = np.array([1.0, 0.6, 0.6])
estimator = qm.QMEGS(2, depth=20, n_samples=50, shots=None, random_state=0).fit(source(start))

ground = np.linalg.eigh(qml.matrix(qml.Hamiltonian(start, ops)))[1][:, 0]
print("gradient:", qml.grad(lambda c: estimator.transform(source(c))[0])(start))
print("exact:   ", np.real([ground @ qml.matrix(op, [0, 1]) @ ground for op in ops]))

# %%
# Tuning a gap
# ------------
#
# We tune the field by gradient descent, until the two levels are 4 apart.


def gap(field):
    low, high = estimator.transform(source([1.0, field, field]))
    return high - low


field, gaps = np.array(0.6), []
for _ in range(8):
    gaps.append(gap(field))
    field = field - 0.04 * qml.grad(lambda f: (gap(f) - 4) ** 2)(field)

# %%
# Training a state
# ----------------
#
# A level's *weight* is its squared overlap with the initial state. Weights are differentiable too,
# so we can train the state's circuit to overlap the ground state more.


def overlap(angle):
    return estimator.transform(source([1.0, 0.6, 0.6], angle), return_weights=True)[1][0]


angle, overlaps = np.array(0.5), []
for _ in range(8):
    overlaps.append(overlap(angle))
    angle = angle + 0.2 * qml.grad(overlap)(angle)

_, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for ax, values, name in zip(axes, (gaps, overlaps), ("gap", "ground-state weight"), strict=True):
    ax.plot(values, "o-")
    ax.set(xlabel="step", ylabel=name)
plt.show()

# %%
# So far, ``shots=None`` has given us exact values. With shots, a gradient needs further circuits,
# for the parameter-shift rule. ``gradient_cost`` counts them beforehand.

with_shots = qm.QMEGS(2, depth=20, n_samples=50, shots=100, random_state=0).fit(source(start))
print(with_shots.gradient_cost(source(start)))
