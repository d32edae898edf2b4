r"""
Ground and excited states of a molecule
=======================================

One experiment gives every eigenvalue on which the state has a fair weight. As the bond of
H\ :sub:`2` stretches, the Hartree-Fock state spreads over the ground state and a doubly excited
one,

.. math:: |1100\rangle = \sqrt{p}\,|E_0\rangle + \sqrt{1-p}\,|E_1\rangle,

so we get both. We ask only for a precision, in hartree.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm


def hydrogen(angstrom):
    geometry = np.array([[0, 0, 0], [0, 0, angstrom]])
    molecule = qml.qchem.Molecule(["H", "H"], geometry, unit="angstrom")
    return qml.qchem.molecular_hamiltonian(molecule)[0]


estimator = qm.QMEGS(precision=1e-3, random_state=0).fit(qm.HadamardTest(hydrogen(2.0), "1100"))
print(estimator.summary())

# %%
# The run began with a shallow survey and then deepened. Each round kept the earlier shots. It went
# on after the statistical error was small enough, to rule out a second level inside either peak.

qm.plot.convergence(estimator)

# %%
# Along the bond
# --------------
#
# ``transform`` measures other sources at the same times, and follows each peak from one to the
# next. The dotted lines are all the levels, from diagonalisation.

lengths = np.linspace(2.0, 1.2, 5)
hamiltonians = [hydrogen(length) for length in lengths]
energies, weights = estimator.transform(
    [qm.HadamardTest(h, "1100") for h in hamiltonians], return_weights=True
)

_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(lengths, [np.linalg.eigvalsh(qml.matrix(h)) for h in hamiltonians], ":", color="0.7")
for k, name in enumerate(["ground", "excited"]):
    ax.scatter(lengths, energies[:, k], s=150 * weights[:, k], label=name, zorder=3)
ax.set(xlabel="bond length (Å)", ylabel="energy (Ha)", title="The area shows the weight")
ax.legend()
plt.show()
