r"""
QMEGS from the circuit up
=========================

We build the method from its parts: one circuit, random times, and a filter. Then we let the
estimator do the same, with error bars.

One circuit
-----------

A Hadamard test evolves a state for a time :math:`t`, under the control of one ancilla qubit.
Measuring the ancilla is like flipping a biased coin, with the outcomes +1 and -1. The coin's mean
is the real part of

.. math:: Z(t) = \langle\psi|e^{-iHt}|\psi\rangle = \sum_m p_m e^{-iE_m t}.

With a phase of :math:`\pi/2` on the ancilla, its mean is the imaginary part. The *weights*
:math:`p_m` are the state's squared overlaps with the eigenstates.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm

hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
source = qm.HadamardTest(hamiltonian, "01", evolution=qm.Trotter(order=2, step=0.02))
print(qml.draw(source.qnode(0.04), decimals=None)())
print("Re Z(2) =", source.qnode(2.0)(), "and Z(2) =", source.expectation(2.0))

# %%
# Random times
# ------------
#
# We draw :math:`N` times from a Gaussian of width :math:`T`, cut off at :math:`\pm T`. This package
# calls :math:`T` the ``depth``. It is an evolution time, and not a count of gates.
#
# At each time we flip each of the two coins just once. Every value is then :math:`\pm 1 \pm i`, and
# the data looks like pure noise.

depth = 60
times = qm.sampler.real_times(500, depth, random_state=0)
signal = source.measure(times, shots=1, random_state=0)
values = signal.means[::2] + 1j * signal.means[1::2]
print(values[:5])

# %%
# The filter
# ----------
#
# For a trial energy :math:`\theta`, undo the rotation that it would cause, and average:
#
# .. math:: G(\theta) = \Big|\frac{1}{N}\sum_n Z_n e^{i\theta t_n}\Big|.
#
# This is the *filter*. Its terms cancel unless :math:`\theta` is near an eigenvalue. There they add
# up to a peak of height :math:`p_m` and width :math:`1/T`.

trial = np.linspace(-2.5, 2.5, 2000)
heights = np.abs(np.exp(1j * np.outer(trial, times)) @ values) / len(times)
exact = np.linalg.eigvalsh(qml.matrix(hamiltonian))

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(trial, heights)
ax.vlines(exact, 0, 0.6, colors="0.6", linestyles=":", label="eigenvalues")
ax.set(xlabel="trial energy", ylabel="G")
ax.legend()

# %%
# The state has no overlap with the level at +1, and too little with the top one for 500 single
# shots to show it. Some of the small bumps are shot noise. Others are ripples beside each peak,
# which come from cutting off the Gaussian.
#
# The estimator
# -------------
#
# The QMEGS paper takes the highest peak, sets aside the energies around it, and repeats. By default
# the estimator goes further, and fits all the peaks together. That removes the ripples, and gives
# each energy an interval.

estimator = qm.QMEGS(n_eigenvalues=2).fit(signal)
print(estimator.summary())
print("exact:", exact[:2])
qm.plot.spectrum(estimator)
plt.show()
