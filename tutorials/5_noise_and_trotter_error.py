r"""
Noise and Trotter error
=======================

Two errors do not shrink with more shots. Gate noise makes the signal fade with time, which we call
*damping*. A finite Trotter step shifts the energies.

Damping
-------

We give ``default.mixed`` a noise model. With ``decay=True``, the fit finds the rate :math:`\gamma`
of the damping along with the energies:

.. math:: Z(t) = e^{-\gamma|t|} \sum_m p_m e^{-iE_m t}.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm


def depolarise(op, **metadata):
    for wire in op.wires:
        qml.DepolarizingChannel(0.001, wire)


model = qml.NoiseModel({qml.noise.op_in(["CNOT", "IsingZZ"]): depolarise})
device = qml.add_noise(qml.device("default.mixed", seed=0), model)
hamiltonian = 0.8 * qml.Z(0) + 0.6 * qml.X(0) + 0.2 * qml.Y(0)
exact = np.linalg.eigvalsh(qml.matrix(hamiltonian))

source = qm.HadamardTest(hamiltonian, "0", device=device, evolution=qm.Trotter(step=0.2))
estimator = qm.QMEGS(2, depth=20, n_samples=30, shots=300, decay=True, random_state=0)
print(estimator.fit(source, progress=False).summary())
print("exact:", exact)
qm.plot.signal(estimator)

# %%
# What a shot at time :math:`t` tells of an energy is proportional to :math:`t^2 e^{-2\gamma t}`.
# That is greatest at :math:`t = 1/\gamma`, so longer times are not worth their gates. The estimator
# gives this time as ``useful_depth_``.
#
# Trotter error
# -------------
#
# A second-order formula shifts each energy by about :math:`c\,\tau^2` for a step :math:`\tau`.
# Every interval includes a bound on that shift. The fit warns if that bound outweighs the
# statistical error, as it does here. From runs at two steps, we can extrapolate to a step of zero.

steps = [0.6, 0.3]
fits = [
    qm.QMEGS(2, depth=200, shots=100, random_state=seed).fit(
        qm.HadamardTest(hamiltonian, "0", evolution=qm.Trotter(step=step))
    )
    for seed, step in enumerate(steps)
]
peaks = [fit.peaks_[1] for fit in fits] + [qm.extrapolate(*fits)[1]]

_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
errors = [peak.interval[1] - peak.eigenvalue for peak in peaks]
ax.errorbar(np.square([*steps, 0]), [peak.eigenvalue for peak in peaks], errors, fmt="o--")
ax.axhline(exact[1], color="0.5", linestyle=":")
ax.set(xlabel="step²", ylabel="upper level")
plt.show()
