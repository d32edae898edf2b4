"""CPU time to build sources and choose their states, and to find an order with qml.Multiplier."""

import time

import numpy as np
import pennylane as qml
from common import report
from pyscf import gto, scf

import qmegs_pl as qm

chain = gto.M(atom=[("H", (0, 0, k)) for k in range(12)], basis="sto-3g", verbose=0)
mean_field, test = scf.RHF(chain).run(), qm.HadamardTest

start = time.process_time()
paulis = test(qm.MolecularHamiltonian.from_pyscf(mean_field))._problem.paulis
sizes = f"{len(paulis.words) + 1:,} terms in {len(paulis.layers)} layers"
seconds = time.process_time() - start
report("H12's source", f"{sizes}, {seconds:.1f} s", "5 s", seconds < 5)

on_site = np.zeros((32,) * 4)
on_site[(np.arange(32),) * 4] = 4
start = time.process_time()
test(qm.MolecularHamiltonian(-np.eye(32, k=1) - np.eye(32, k=-1), on_site, 0, 32))
seconds = time.process_time() - start
report("the source of 32 Hubbard sites", f"{seconds:.1f} s", "10 s", seconds < 10)

estimator, start = qm.QMEGS(precision=1e-3, random_state=0), time.process_time()
source = test.from_unitary(qml.Multiplier(2, [0, 1, 2], 7, [3, 4, 5, 6, 7]), "00100000")
error = np.abs(estimator.fit(source).eigenvalues_ - 2 * np.pi / 3 * np.arange(-1, 2)).max()
seconds = time.process_time() - start
detail = f"error {error:.0e}, {seconds:.1f} s"
report("the order of 2 modulo 7", detail, "1e-3, 10 s", error < 1e-3 and seconds < 10)
