r"""
QMEGS beside other methods
==========================

We compare QMEGS with quantum phase estimation (QPE), and with two other ways to analyse Hadamard
tests, MM-QCELS and ESPRIT. The problem is the Ising chain of the QMEGS paper, scaled to a norm of
:math:`\pi/4`. Each of its two lowest levels holds 40% of the initial state.

Two costs matter. One is the longest evolution time, :math:`t_\mathrm{max}`. The other is the sum of
the times over all shots, :math:`t_\mathrm{total}`. The best scaling that a method can have is the
Heisenberg limit,

.. math:: \mathrm{error} \propto 1 / t_\mathrm{total}.

You can repeat the comparison with a source of your own.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm

chain = qm.models.ising(8, field=4.0)
levels, vectors = np.linalg.eigh(qml.matrix(chain, wire_order=range(8)))
levels *= np.pi / 4 / np.abs(levels).max()
weights = np.abs(qm.models.state_with_overlaps(chain, [0.4, 0.4], random_state=0) @ vectors) ** 2

methods = {
    "QMEGS": qm.QMEGS(2),
    "QMEGS, adaptive": qm.QMEGS(2, schedule="adaptive"),
    "MM-QCELS": qm.baselines.MMQCELS(2),
    "ESPRIT": qm.baselines.ESPRIT(2),
    "QPE": qm.baselines.QPE(),
}

# %%
# Each run shifts the spectrum at random, so that no method's grid lines up with it by luck. QPE
# gives the ground energy alone, and is judged on that.


def run(method, depth, seed):
    shifted = levels + np.random.default_rng(seed).uniform(-0.05, 0.05)
    # The shallowest runs cannot resolve the levels, and would say so.
    with warnings.catch_warnings(action="ignore", category=qm.QMEGSWarning):
        method.set_params(depth=depth, random_state=seed)
        found = method.fit_transform(qm.Spectrum(shifted, weights))
    return np.abs(found - shifted[: len(found)]).max(), method.cost_.t_max, method.cost_.t_total


_, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for name, method in methods.items():
    runs = [[run(method, depth, seed) for seed in range(7)] for depth in (400, 1600, 6400)]
    error, *costs = np.median(runs, axis=1).T
    for ax, cost in zip(axes, costs, strict=True):
        ax.loglog(cost, error, "o-", label=name)
axes[0].set(xlabel="t_max", ylabel="median error")
axes[1].set(xlabel="t_total")
axes[0].minorticks_off()
axes[0].legend()
plt.show()

# %%
# For a given error, QPE needs the longest evolution times. It needs few shots, but many ancillas.
# ESPRIT is the most accurate at long times, but its total time grows as the square of the longest.
