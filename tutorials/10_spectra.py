r"""
Absorption, photoemission and spin dynamics
===========================================

An experiment disturbs a state :math:`\psi` with an operator :math:`O`, and sees a line at each
level that this reaches:

.. math:: A(E) = \sum_m |\langle m|O|\psi\rangle|^2 \, N(E; E_m, \text{width}).

We call :math:`O` the probe, and :math:`N` is the normal density. `SpectralFunction` measures the
whole curve in one run. Here we compare it with the exact one for three probes.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from pyscf import fci, gto, mcscf, scf
from scipy.stats import norm

import qmegs_pl as qm

EV = 27.2114  # in one hartree


def compare(ax, fitted, levels, strengths, ground, excitations, unit=1.0):
    """Draw a measured curve with its 95% band, and the exact one, against E - E₀."""
    energies = ground + excitations / unit
    values, std = np.array(fitted.predict(energies, return_std=True)) / unit
    exact = norm.pdf(energies[:, None], levels, fitted.width) @ strengths / unit
    ax.fill_between(excitations, values - 1.96 * std, values + 1.96 * std, alpha=0.3, lw=0)
    ax.plot(excitations, values, label="measured, with its 95% band")
    ax.plot(excitations, exact, "k--", lw=1, label="exact")
    ax.legend()


# %%
# Water
# -----
#
# We take six electrons in five orbitals, which is ten qubits. A spectrum is that of the state that
# it starts from, so we start from PySCF's ground state, and not from Hartree-Fock.

water = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="sto-3g", verbose=0)
casci = mcscf.CASCI(scf.RHF(water).run(), 5, 6).run()
molecule = qm.MolecularHamiltonian.from_pyscf(casci)


def exact_lines(excited, electrons):
    """The levels with these electrons, and a CI vector's strength on each, by PySCF alone."""
    order, matrix = fci.direct_spin1.pspace(molecule.one_body, molecule.two_body, 5, electrons)
    levels, vectors = np.linalg.eigh(matrix)
    return levels + molecule.constant, (vectors.T @ excited.ravel()[order]) ** 2


# %%
# Absorption
# ----------
#
# Light that is polarised along y couples to that part of the dipole. A dry run gives the cost
# before anything is spent.

source = qm.HadamardTest(molecule, casci, probe=molecule.dipole[1])
absorption = qm.SpectralFunction(width=0.8 / EV, precision=0.02, random_state=0)
print(absorption.dry_run(source))

# %%
# Those are the gates that hardware would need. To keep this page quick, we simulate water with no
# Trotter steps.

source = qm.HadamardTest(molecule, casci, probe=molecule.dipole[1], evolution=qm.Exact())
absorption.fit(source)

excited = fci.direct_spin1.contract_1e(molecule.dipole[1].one_body, casci.ci, 5, (3, 3))
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
lines = exact_lines(excited, (3, 3))
compare(ax, absorption, *lines, casci.e_tot, np.linspace(10, 40, 300), EV)
ax.set(xlabel="photon energy (eV)", ylabel="dipole strength (a.u. / eV)", title="Absorption")
plt.show()

# %%
# Photoemission
# -------------
#
# Now the probe removes an electron. ``qml.FermiA(2 * p)`` takes one with spin up from orbital p.
# Each occupied orbital has a run of its own, and the spectrum is their sum.

ORBITALS = ["1b₂", "3a₁", "1b₁"]
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
binding = np.linspace(4, 24, 300)
for orbital, name in enumerate(ORBITALS):
    source = qm.HadamardTest(molecule, casci, probe=qml.FermiA(2 * orbital), evolution=qm.Exact())
    emission = qm.SpectralFunction(width=0.8 / EV, precision=0.04, random_state=orbital).fit(source)
    print(f"{name} holds {source.probe_norm:.3f} electrons with spin up")
    lines = exact_lines(fci.addons.des_a(casci.ci, 5, (3, 3), orbital), (2, 3))
    compare(ax, emission, *lines, casci.e_tot, binding, EV)
ax.legend(ax.lines[::2] + ax.lines[1:2], [*ORBITALS, "exact"])
ax.set(xlabel="binding energy (eV)", ylabel="weight / eV", title="Photoemission")
plt.show()

# %%
# A spin chain
# ------------
#
# With :math:`O = S^z_0`, the curve is the Fourier transform of the local correlation
# :math:`\langle S^z_0(t) S^z_0(0)\rangle`. This is a Heisenberg ring of eight sites, and the run
# simulates the Trotter circuits themselves.

SITES = 8
bonds = [P(k) @ P((k + 1) % SITES) for k in range(SITES) for P in (qml.X, qml.Y, qml.Z)]
ring = qml.dot([0.25] * len(bonds), bonds)
levels, vectors = np.linalg.eigh(ring.sparse_matrix(range(SITES)).toarray())
spin = 0.5 * qml.Z(0)

source = qm.HadamardTest(ring, vectors[:, 0], probe=spin)
correlation = qm.SpectralFunction(width=0.12, precision=0.02, random_state=0).fit(source)
print(correlation.cost_)

strengths = np.abs(vectors.conj().T @ spin.matrix(range(SITES)) @ vectors[:, 0]) ** 2
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
compare(ax, correlation, levels, strengths, levels[0], np.linspace(-0.5, 4, 300))
ax.set(xlabel="ω / J", ylabel="local spectrum × J", title="Heisenberg ring")
plt.show()

# %%
# The band is no narrower between the lines than on them. Halving it takes four times the shots,
# and halving the width takes circuits of twice the time.
