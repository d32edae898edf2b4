"""which="lowest" on stretched molecules, along curves, at small weights and in dense spectra.

python lowest.py FOLDER [section ...], where the folder holds fcidump/.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from common import report, timed

import qmegs_pl as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cells import Device, neel

DATA = Path(sys.argv[1]) / "fcidump"
RUNS, PRECISION = 100, 1e-3
BONDS = np.linspace(1.0, 2.6, 9)


def found(fitted, exact):
    (peak,) = fitted.peaks_
    return peak.interval[0] <= exact <= peak.interval[1] and abs(peak.eigenvalue - exact) < 1.6e-3


def stretched():
    references = json.loads((DATA / "references.json").read_text())
    for name in ("n2_2.0_fc", "h6_2.0"):
        source = qm.HadamardTest(qm.read_hamiltonian(DATA / f"{name}.FCIDUMP"))

        def fits(n, source=source, **settings):
            estimators = (
                qm.QMEGS(precision=PRECISION, random_state=s, **settings) for s in range(n)
            )
            return [each.fit(source, progress=False) for each in estimators]

        lowest, every = fits(RUNS, which="lowest"), fits(3)
        hits = sum(found(each, references[name]["energies"][0]) for each in lowest)
        gates = [
            np.median([each.bill_.two_qubit_total for each in k[:20]]) for k in (lowest, every)
        ]
        detail = (
            f"{hits} of {RUNS}, {sum(bool(each.warnings_) for each in lowest)} with a warning; "
            f"{gates[0]:.1e} gates, against {gates[1]:.1e} for every level of min_weight"
        )
        report(f"the ground state of {name}", detail, "98%", hits >= 0.98 * RUNS)
        if name.startswith("n2"):
            heaviest = fits(40, n_eigenvalues=1)
            told = sum("lower level" in each.summary() for each in heaviest)
            print(f"        QMEGS(1) tells of the lower level in {told} of 40")


def better_state(runs=20):
    """What state="ci" saves. Its CI is nearly exact here, but not in a large molecule."""
    references = json.loads((DATA / "references.json").read_text())
    for name in ("n2_2.0_fc", "h6_2.0"):
        molecule = qm.read_hamiltonian(DATA / f"{name}.FCIDUMP")
        gates = {}
        for state in ("hf", "ci"):
            source = qm.HadamardTest(molecule, state)
            estimators = (
                qm.QMEGS(which="lowest", precision=PRECISION, random_state=s) for s in range(runs)
            )
            fits = [each.fit(source, progress=False) for each in estimators]
            hits = sum(found(each, references[name]["energies"][0]) for each in fits)
            weight, deepest, gates[state] = np.median(
                [(e.weights_[0], e.bill_.two_qubit_max, e.bill_.two_qubit_total) for e in fits],
                axis=0,
            )
            detail = f"{hits} of {runs}, {deepest:.1e} and {gates[state]:.1e} gates"
            print(f"        {name}, {state}: weight {weight:.2f}, {detail}")
        saving = gates["hf"] / gates["ci"]
        report(f"{name}, gates saved by the CI state", f"{saving:.1f} times", "over 1", saving > 1)


def point(name, bond):
    """A molecule, and its lowest singlet of the mean field's symmetry."""
    from pyscf import gto, mcscf, scf

    atoms = [(name[0], (0, 0, k * bond)) for k in range(int(name[1]))]
    field = scf.RHF(gto.M(atom=atoms, symmetry=True, verbose=0)).run()
    active = mcscf.CASCI(field, *{"N2": (8, 10), "H6": (6, 6)}[name])
    active.fcisolver.pspace_size = 4000
    return qm.MolecularHamiltonian.from_pyscf(active), active.fix_spin_(ss=0).kernel()[0]


def curves(seeds=5):
    for name in ("N2", "H6"):
        molecules, exact = zip(*(point(name, bond) for bond in BONDS), strict=True)
        sources, errors = [qm.HadamardTest(each) for each in molecules], []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qm.QMEGSWarning)
            for seed in range(seeds):
                estimator = qm.QMEGS(which="lowest", precision=PRECISION, random_state=seed)
                estimator.fit(sources[0], progress=False)
                errors.append(estimator.transform(sources, progress=False)[:, 0] - exact)
        worst = np.abs(errors).max()
        detail = f"{worst * 1e3:.2f} mHa at most in {seeds} sweeps, {len(caught)} warnings"
        report(f"{name} from 1.0 to 2.6 Å", detail, "1.6 mHa", worst < 1.6e-3)


def buried(weight, seed):
    """A light level, 0.03 to 0.3 below two heavy ones and 300 that hold the rest."""
    rng = np.random.default_rng([seed, 16])
    second = -1 + 0.03 * 10 ** rng.random()
    levels = np.r_[-1, second, second + rng.uniform(0.1, 0.5), rng.uniform(second, 2, 300)]
    return qm.Spectrum(
        levels, np.r_[weight, 0.3, 0.25, (0.45 - weight) * rng.dirichlet(np.ones(300))]
    )


def light(runs=60):
    shots = {}
    for weight in (0.04, 0.02, 0.01):

        def fit(seed, weight=weight):
            estimator = qm.QMEGS(which="lowest", precision=PRECISION, min_weight=weight)
            return estimator.set_params(random_state=seed).fit(buried(weight, seed))

        n = runs if weight == 0.01 else runs // 3
        seconds, fits = timed(lambda n=n: [*map(fit, range(n))])
        hits, shots[weight] = (
            sum(found(each, -1) for each in fits),
            np.median([each.cost_.n_shots for each in fits]),
        )
        detail = f"{hits} of {n}, in {shots[weight]:.2g} shots and {seconds / n:.1f} s"
        report(f"a ground weight of {weight}", detail, "93%", hits >= 0.93 * n)
    slope = -np.polyfit(np.log([*shots]), np.log([*shots.values()]), 1)[0]
    report("the power of 1 / weight in the shots", f"{slope:.2f}", 2, slope <= 2)


def dense(runs=100):
    """The two lowest levels of the Heisenberg chain, from the Néel state."""
    for sites in (10, 12, 14):
        levels, weights = spectrum = neel(sites)
        unknown = Device(spectrum)
        estimator = qm.QMEGS(2, which="lowest", precision=1e-2, min_weight=0.8 * weights[:2].min())
        for name, source in {"known to be ideal": qm.Spectrum(*spectrum), "not": unknown}.items():
            hits = 0
            for seed in range(runs):
                peaks = estimator.set_params(random_state=seed).fit(source, progress=False).peaks_
                pairs = zip(peaks, levels, strict=False)
                hits += (
                    sum(p.interval[0] <= e <= p.interval[1] and not p.flags for p, e in pairs) == 2
                )
            detail = f"{hits} of {runs}, at min_weight {estimator.min_weight:.3f}"
            report(f"{sites} sites, {name}", detail, runs, hits == runs)


if __name__ == "__main__":
    for section in sys.argv[2:] or ("stretched", "better_state", "curves", "light", "dense"):
        globals()[section]()
