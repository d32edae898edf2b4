"""The two-qubit gates that a run to chemical accuracy takes.

    python chemistry.py FOLDER [section ...]

The folder holds h2.txt, lih.txt, and fcidump/ with its references.json.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
from common import report, timed

import qmegs_pl as qm

PRECISION, RUNS = 1.6e-3, 20
DATA = Path(sys.argv[1])
LOWEST = {
    k: v["energies"][0]
    for k, v in json.loads((DATA / "fcidump/references.json").read_text()).items()
}
# The file, the state, full CI, and a true gap.
MOLECULES = {
    "h2": ("h2.txt", "1100", -1.13727017, 1.5),
    "lih": ("lih.txt", "111100000000", -7.88098231, 0.12),
    "h2o": ("fcidump/h2o.FCIDUMP", None, LOWEST["h2o"], 0.5),
    "h8": ("fcidump/h8_1.0.FCIDUMP", None, LOWEST["h8_1.0"], 0.3),
}
# The targets for the deepest circuit and for all shots: with no gap, and with a count and a gap.
TARGETS = {
    "h2": [(10, 1e5), (10, 1e5)],
    "lih": [(1.7e6, 3.2e8), (1e6, 1e8)],
    "h2o": [(2.2e7, 4e9), (1.3e7, 1.3e9)],
    "h8": [(1.7e7, 1.4e10), (1e7, 3e9)],
}
MODEL = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)


def runs(source, count=None, precision=PRECISION, gap=None):
    estimators = (
        qm.QMEGS(count, precision=precision, gap=gap, random_state=s) for s in range(RUNS)
    )
    return [each.fit(source, progress=False) for each in estimators]


def median(fits, name):
    return float(np.median([getattr(each.bill_, name) for each in fits]))


def accuracy(fits, exact):
    peaks = [min(each.peaks_, key=lambda peak: abs(peak.eigenvalue - exact)) for each in fits]
    hits = sum(peak.interval[0] <= exact <= peak.interval[1] for peak in peaks)
    return hits, sum(sum(peak.errors.values()) <= PRECISION for peak in peaks)


def molecule(name):
    file, state, exact, gap = MOLECULES[name]
    source = qm.HadamardTest(qm.read_hamiltonian(DATA / file), state)
    cell(name, source, exact, runs(source), *TARGETS[name][0])
    cell(f"{name} with a gap", source, exact, runs(source, 1, gap=gap), *TARGETS[name][1])


def cell(name, source, exact, fits, deepest, total):
    forecast = fits[0].dry_run(source).two_qubit_total
    found = median(fits, "two_qubit_max"), median(fits, "two_qubit_total")
    hits, narrow = accuracy(fits, exact)
    report(f"{name}, deepest", f"{found[0]:.3g}", deepest, found[0] <= deepest)
    report(f"{name}, over all shots", f"{found[1]:.3g}", total, found[1] <= total)
    report(f"{name}, forecast", f"{forecast:.2g}", "a factor of 2", 0.5 < forecast / found[1] < 2)
    detail = (
        f"{hits} of {RUNS} cover, {narrow} within the precision; step {fits[0].signal_.step:.2g}, "
        f"t_total {median(fits, 't_total') * PRECISION:.0f}/ε, "
        f"{median(fits, 'n_circuits'):.0f} circuits, {fits[0].bill_.n_qubits} qubits, "
        f"T gates {median(fits, 't_gates_max'):.2g} and {median(fits, 't_gates_total'):.2g}"
    )
    report(f"{name}, intervals", detail, "92%", hits >= 0.92 * RUNS and narrow == RUNS)


def shots():
    h2 = qm.HadamardTest(qm.read_hamiltonian(DATA / "h2.txt"), "1100")
    for name, source, count, precision, target in (
        ("H2", h2, None, PRECISION, 300),
        ("H2, with the count", h2, 1, PRECISION, 30),
        ("two coupled spins", qm.HadamardTest(MODEL, "01"), None, 1e-3, 2500),
    ):
        found = median(runs(source, count, precision), "t_total") * precision
        report(f"t_total × precision, {name}", f"{found:.0f}", target, found <= target)


def forecasts():
    for name, make in (
        ("40-site Ising", lambda: (qm.models.ising(40, 0.5), "0" * 40)),
        ("H12", lambda: (qm.read_hamiltonian(DATA / "fcidump/h12_1.0.FCIDUMP"), None)),
    ):
        estimator = qm.QMEGS(precision=PRECISION, random_state=0)
        seconds, bill = timed(lambda e=estimator, make=make: e.dry_run(qm.HadamardTest(*make())))
        report(f"dry run of {name}", f"{seconds:.0f} s: {bill}", "60 s", seconds < 60)


def lightning():
    source = qm.HadamardTest(MODEL, "01", device="lightning.qubit")
    seconds, _ = timed(lambda: qm.QMEGS(precision=1e-3, random_state=0).fit(source, progress=False))
    report("two coupled spins on lightning.qubit", f"{seconds:.0f} s", "60 s", seconds < 60)


if __name__ == "__main__":
    others = {each.__name__: each for each in (shots, forecasts, lightning)}
    for section in sys.argv[2:] or [*MOLECULES, *others]:
        molecule(section) if section in MOLECULES else others[section]()
