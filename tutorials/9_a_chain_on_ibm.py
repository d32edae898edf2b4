r"""
A spin chain on a noisy IBM machine
===================================

This finds the ground energy of a Heisenberg chain of six sites on Qiskit's model of the machine
``ibm_fez``, with its wiring and its noise. It needs the extra ``qiskit``.

The chain conserves the number of up spins, so the state of all zeros is an eigenstate. If we give
that state as ``reference``, the circuits need no controlled evolution. We run with it and without.

The bill
--------

A dry run counts the circuits, shots and gates, and sends nothing.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez

import qmegs_pl as qm

chain = qml.spin.heisenberg("chain", [6], coupling=[0.25] * 3)
machine = AerSimulator.from_backend(FakeFez(), method="density_matrix", seed_simulator=0)
device = qml.device("qiskit.remote", wires=7, backend=machine)


def singlets():
    """A singlet on every other bond. Its gates leave all zeros alone, so they need no control."""
    qml.BasisState([0, 1] * 3, range(6))
    for site in (0, 2, 4):
        qml.SingleExcitation(-np.pi / 2, [site, site + 1])


options = {"device": device, "evolution": qm.Trotter(step=0.4)}
sources = {
    "controlled": qm.HadamardTest(chain, singlets, **options),
    "with a reference": qm.HadamardTest(chain, singlets, reference="000000", **options),
}

# The next singlet lies 1.3 above the ground level.
estimator = qm.QMEGS(1, gap=1, depth=6, n_samples=16, shots=1000, decay=True, random_state=0)
for name, source in sources.items():
    print(f"{name}: {estimator.dry_run(source)}\n")

# %%
# The gates are counted after routing, so they are the ones that the machine runs.
#
# The two runs
# ------------

_, ax = plt.subplots(figsize=(6, 2), layout="constrained")
for name, source in sources.items():
    print(estimator.fit(source, progress=False).summary(), end="\n\n")
    for peak in estimator.peaks_:
        ax.errorbar(peak.eigenvalue, name, xerr=np.ptp(peak.interval) / 2, fmt="o")
ax.axvline(np.linalg.eigvalsh(qml.matrix(chain))[0], color="0.5", linestyle=":")
ax.set(xlabel="ground energy")
ax.margins(y=0.4)
plt.show()

# %%
# The reference halves the gates, but that need not narrow the interval. Noise this strong can make
# one level look like several, and the interval is then widened to allow for them.
#
# To use a real machine, pass its backend to the device. Give ``fit`` a ``budget`` and a
# ``checkpoint`` too.
