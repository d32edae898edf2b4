"""H2O's dipole and N2's spin by `observe`, against full CI. It needs PySCF."""

import numpy as np
import pennylane as qml
from common import report
from pyscf import fci, gto, mcscf, scf

import qmegs_pl as qm

RUNS, PRECISION = 100, 0.02

water = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", verbose=0)
field = scf.RHF(water).run()
source = qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(field))
dipole = -field.mo_coeff.T @ water.intor("int1e_r")[2] @ field.mo_coeff
solver = fci.FCI(field)
exact = (solver.make_rdm1(solver.kernel()[1], water.nao, water.nelec) * dipole).sum()


def dipoles(gap):
    found, ratios = [], []
    for seed in range(RUNS):
        estimator = qm.QMEGS(1, precision=1e-3, gap=gap, random_state=seed)
        estimator.fit(source, progress=False)
        found += estimator.observe(source, dipole, precision=PRECISION, progress=False)
        bill = found[-1].bill
        ratios.append([bill.n_circuits / estimator.bill_.n_circuits, bill.two_qubit_total])
    hits = sum(each.interval[0] <= exact <= each.interval[1] for each in found)
    widest = max(sum(each.errors.values()) for each in found)
    error = np.sqrt(np.mean([(each.value - exact) ** 2 for each in found]))
    detail = f"{hits} of {RUNS} cover {exact:.4f}, ±{widest:.4f} at most, rms error {error:.4f}"
    met = hits >= 0.92 * RUNS and widest <= PRECISION
    report(f"H2O's dipole, gap={gap}", detail, "92% and ±0.02", met)
    circuits, gates = np.median(ratios, axis=0)
    most = np.max(ratios, axis=0)[0]
    forecast = estimator.dry_run(source, observable=dipole, precision=PRECISION).two_qubit_total
    detail = f"{circuits:.1f} times the energy's ({most:.1f} at most), with {gates:.1e} gates"
    report("its circuits", f"{detail}, forecast {forecast:.1e}", 5, most <= 5)


dipoles(0.5)
dipoles(None)

field = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 2.0", symmetry=True, verbose=0)).run()
source = qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(mcscf.CASCI(field, 8, 10)))
estimator = qm.QMEGS(which="lowest", random_state=0).fit(source, progress=False)
(spin,) = estimator.observe(source, qml.qchem.spin2(10, 16), precision=0.2, progress=False)
report("S² of stretched N2's ground state", spin, 0, spin.interval[0] <= 0 <= spin.interval[1])
