r"""
From PySCF to the curve of N\ :sub:`2`
======================================

We break the triple bond of N\ :sub:`2`, and follow its ground state. PySCF gives the orbitals, and
we keep the six that make the bond, which is 12 qubits. Energies are in hartree.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from pyscf import gto, mcscf, scf

import qmegs_pl as qm


def active_space(angstrom):
    molecule = gto.M(atom=f"N 0 0 0; N 0 0 {angstrom}", basis="sto-3g", symmetry=True, verbose=0)
    return mcscf.CASCI(scf.RHF(molecule).run(), 6, 6)


def source_at(angstrom):
    return qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(active_space(angstrom)))


# %%
# The strongest level is not the lowest
# -------------------------------------
#
# The circuits start from the Hartree-Fock state. At 2 Å, more of that state lies in an excited
# level than in the ground state. If we ask for one level, we get the one that holds most of the
# state. Here that is the wrong one, and the summary warns of it.

stretched = source_at(2.0)
print(qm.QMEGS(1, depth=100, shots=20, random_state=0).fit(stretched).summary())

# %%
# With ``which="lowest"`` we get the ground state. The last note says which lower levels the data
# rules out.

estimator = qm.QMEGS(which="lowest", precision=1e-3, random_state=0).fit(stretched)
print(estimator.summary())

# %%
# Is it a singlet?
# ----------------
#
# ``observe`` gives an operator's value in the level that was found. :math:`S^2` is 0 for a singlet,
# 2 for a triplet and 6 for a quintet, so a rough value is enough.

(spin,) = estimator.observe(stretched, qml.qchem.spin2(6, 12), precision=0.3)
print(f"S² = {spin}")

# %%
# The curve
# ---------
#
# ``transform`` finds the lowest level of each source in a list. We compare with PySCF's own
# solution in the same orbitals, which the estimator never sees.

lengths = np.array([1.0, 1.2, 1.5, 2.0, 2.6])
energies, weights = estimator.transform([*map(source_at, lengths)], return_weights=True)
exact = np.array([active_space(length).fix_spin_(ss=0).kernel()[0] for length in lengths])
print(f"The largest error is {1e3 * np.abs(energies[:, 0] - exact).max():.2f} mHa.")

_, (above, below) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
above.plot(lengths, exact, ":", color="0.5", label="CASCI")
above.plot(lengths, energies[:, 0], "o", label="QMEGS")
above.set(ylabel="energy (Ha)")
above.legend()
below.plot(lengths, weights[:, 0], "o-")
below.set(xlabel="bond length (Å)", ylabel="ground-state weight", ylim=(0, 1))
plt.show()

# %%
# The lower panel shows the *weight*, the share of the initial state that lies in the ground state.
# It falls as the bond breaks. At 2.6 Å it rises again, because Hartree-Fock has become so poor that
# the source starts from a few dozen determinants instead. It chooses them by a small classical
# calculation.
#
# A run finds only the levels whose weight is at least ``min_weight``, which is 0.05 by default. If
# the weight nears that, give a better state of your own, such as a CISD vector. Or lower
# ``min_weight``. Halving it takes four times the shots.
