"""A molecule starts from a state with weight on its ground level, and says which level that is."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
from oracles import chain, covers, dense
from pyscf import fci, gto, mcscf, scf
from released import ring

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.operators.determinants import spin_operator, spin_squared
from qmegs_pl.operators.molecule import jordan_wigner
from qmegs_pl.operators.selected_ci import SelectedCI

from_pyscf = qm.MolecularHamiltonian.from_pyscf
WATER = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59"


@cache
def mean_field(atom, symmetry=False):
    return scf.RHF(gto.M(atom=atom, symmetry=symmetry, verbose=0)).run(conv_tol=1e-11)


def oxygen():
    return from_pyscf(mcscf.CASCI(mean_field("O 0 0 0; O 0 0 1.21"), 6, 8))


def hubbard(sites, repulsion, electrons, closed=False):
    hops = -np.roll(np.eye(sites), 1, axis=0) if closed else -np.eye(sites, k=1)
    on_site = np.zeros((sites,) * 4)
    on_site[(np.arange(sites),) * 4] = repulsion
    return qm.MolecularHamiltonian(hops + hops.T, on_site, 0, electrons)


def rotated(molecule, orbitals):
    two_body = np.einsum("pqrs,pi,qj,rk,sl", molecule.two_body, *[orbitals] * 4, optimize=True)
    one_body = orbitals.T @ molecule.one_body @ orbitals
    return qm.MolecularHamiltonian(one_body, two_body, molecule.constant, molecule.electrons)


def scrambled(molecule):
    n = len(molecule.one_body)
    return rotated(molecule, np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0])


def ground_energy(molecule):
    parts = molecule.one_body, molecule.two_body, len(molecule.one_body), molecule.electrons
    return np.linalg.eigvalsh(fci.direct_spin1.pspace(*parts, np=1000)[1])[0] + molecule.constant


def ground_weight(molecule, state=None):
    """The mean of Z(t) in the ground level's frame, under a Gaussian window."""
    times = np.linspace(0, 400, 4001)
    window = np.exp(-((times / 100) ** 2) / 2) * np.where(times, 1, 0.5)
    values = qm.HadamardTest(molecule, state, evolution=qm.Exact()).expectation(times)
    return (window @ (values * np.exp(1j * ground_energy(molecule) * times))).real / window.sum()


def lowest(source, **settings):
    estimator = qm.QMEGS(which="lowest", depth=60, shots=20, random_state=0)
    return estimator.set_params(**settings).fit(source)


def exactly(molecule, state=None):
    return qm.HadamardTest(molecule, state, evolution=qm.Exact())


POOR_STARTS = {
    "sites, strong repulsion": ring,
    "sites, weak repulsion": lambda: hubbard(6, 1, 6),
    "sites, attraction": lambda: hubbard(5, -4, 4),
    "sites, no repulsion": lambda: hubbard(5, 0, (3, 2), closed=True),
    "a ring's orbitals": lambda: rotated(ring(), np.linalg.eigh(ring().one_body)[1]),
    "any orbitals": lambda: scrambled(chain(6)),
    "a triplet in any orbitals": lambda: scrambled(oxygen().with_electrons((5, 3))),
    "one electron": lambda: hubbard(10, 4, 1),
}


@pytest.mark.parametrize("make", POOR_STARTS.values(), ids=POOR_STARTS)
def test_the_default_state_is_mostly_the_ground_state(make):
    molecule = make()
    assert ground_weight(molecule, "hf") < 0.15 and ground_weight(molecule) > 0.75


def test_two_close_levels_of_a_frustrated_chain_are_both_in_the_state():
    molecule = hubbard(7, 12, 7)
    molecule.one_body -= np.eye(7, k=2) + np.eye(7, k=-2)
    (peak,) = lowest(exactly(molecule), precision=1e-3, depth=None).peaks_
    assert covers(peak, -1.78115)


def test_a_rotated_state_runs_as_gates_to_a_precision():
    molecule = hubbard(6, 1, 6)
    source = qm.HadamardTest(molecule)
    fitted = qm.QMEGS(which="lowest", precision=1e-2, random_state=0).fit(source)
    assert covers(fitted.peaks_[0], ground_energy(molecule)) and not fitted.warnings_
    assert "natural orbitals" in fitted.summary() and fitted.weights_[0] > 0.9
    tape = source.circuit(1e-3)
    (mean,) = qml.execute([tape], qml.device("lightning.qubit", wires=tape.wires))
    assert mean == pytest.approx(source.expectation(1e-3).real, abs=1e-9)


def test_a_stretched_bond_keeps_hartree_fock_unless_the_ci_is_asked_for():
    molecule = chain(6, 2.0)
    assert repr(qm.HadamardTest(molecule).circuit(0.1).operations) == repr(
        qm.HadamardTest(molecule, "111111000000").circuit(0.1).operations
    )
    assert ground_weight(molecule, "ci") > 0.85


@pytest.mark.parametrize("electrons", [0, 4, (2, 0), (0, 1)])
def test_empty_and_full_shells(electrons):
    molecule = hubbard(2, 3, electrons)
    assert ground_weight(molecule, "ci") == pytest.approx(1)


def test_the_choice_is_made_for_the_largest_lattice():
    source = qm.HadamardTest(hubbard(32, 4, 32))
    assert len(source.wires) == 64 and "32 electrons" in source._experiment(None).notes()[0]


class TestSelectedCI:
    def test_its_matrix_is_the_hamiltonians(self):
        operator = qml.X(0) @ qml.Y(1) + 0.3 * qml.Z(1) @ qml.Y(2) - 0.7 * qml.Z(0) + 2 * qml.I(0)
        ci = SelectedCI(qm.HadamardTest(operator, "000")._problem.paulis)
        np.testing.assert_allclose(ci.matrix(np.arange(8, dtype=np.uint64)), dense(operator))

    def test_its_energy_bounds_the_ground_level_and_its_correction_nears_it(self):
        ci, exact = SelectedCI(jordan_wigner(chain(6))), ground_energy(chain(6))
        found = ci.improved(ci.expansion(np.array([0b111111000000], np.uint64), np.ones(1)), 30)
        assert found.states.size == 30 and found.energy > exact + 1e-3
        assert abs(found.estimate - exact) < (found.energy - exact) / 3

    def test_both_forms_of_the_spin_are_pennylanes(self):
        matrix = dense(qml.qchem.spin2(3, 6))
        states = np.flatnonzero(np.bitwise_count(np.arange(64)) == 3).astype(np.uint64)
        block = matrix[np.ix_(states, states)].real
        np.testing.assert_allclose(
            SelectedCI(spin_operator(3, 1)).matrix(states), block, atol=1e-12
        )
        vector = np.random.default_rng(0).normal(size=states.size)
        assert spin_squared(states, vector) == pytest.approx(vector @ block @ vector)


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
class TestNotTheGroundLevel:
    def test_a_singlet_above_a_triplet_is_flagged_with_the_line_that_finds_it(self):
        fitted = lowest(exactly(oxygen()), precision=5e-3, depth=None)
        assert fitted.peaks_[0].flags == ("not_ground",)
        assert "spin 1 (a triplet)" in fitted.warnings_[0]
        assert "with_electrons((5, 3))" in fitted.warnings_[0]
        assert "8 electrons (4 up, 4 down, beside 8 frozen) and spin 0" in fitted._result.notes[0]
        (triplet,) = lowest(exactly(oxygen().with_electrons((5, 3)))).peaks_
        assert covers(triplet, ground_energy(oxygen())) and not triplet.flags

    def test_a_given_state_is_flagged_in_a_fit_and_along_a_sweep(self):
        fitted = lowest(exactly(ring(), "11110000"))
        assert "not_ground" in fitted.peaks_[0].flags and 'state="ci"' in fitted.warnings_[0]
        sweep = [exactly(ring()), exactly(ring(), "hf")]
        _, peaks = fitted.transform(sweep, return_peaks=True)
        assert ["not_ground" in peak.flags for (peak,) in peaks] == [False, True]

    @pytest.mark.parametrize("form", [lambda op: op, dense], ids=["terms", "matrix"])
    def test_any_hamiltonian_is_held_to_its_states_mean_energy(self, form):
        state = [0.98**0.5, 0.02**0.5]
        assert lowest(exactly(form(qml.Z(0)), state)).peaks_[0].flags == ("not_ground",)

    def test_neither_the_heaviest_level_nor_a_windows_lowest_is_flagged(self):
        source = exactly(ring(), "hf")
        heaviest = qm.QMEGS(1, depth=60, shots=20, random_state=0).fit(source)
        for fitted in (heaviest, lowest(source, window=(15, 30))):
            assert "not_ground" not in fitted.peaks_[0].flags

    def test_an_exact_bound_does_not_flag_an_interval_that_misses_by_chance(self):
        source = exactly(hubbard(2, 3, 2))
        for seed in range(20):
            settings = {"depth": 60, "gap": 1, "confidence": 0.5, "random_state": seed}
            assert not qm.QMEGS(which="lowest", **settings).fit(source).peaks_[0].flags


class TestElectrons:
    @pytest.mark.parametrize(
        ("state", "text"),
        [
            (None, "Hartree-Fock 11110000. It has 4 electrons (2 up, 2 down) and spin 0"),
            ("11100000", "spin 1/2 (a doublet). That differs from the molecule's 2 up and 2 down"),
            ("11100100", "a mixture of spins, with ⟨S²⟩ = 1.00"),
            ({"11100100": 1, "11011000": 1}, "spin 1 (a triplet)"),
            ({"11110000": 1, "11100000": 1}, "no definite numbers"),
        ],
    )
    @pytest.mark.filterwarnings("ignore:A lower level")
    def test_the_summary_gives_them(self, state, text):
        fitted = qm.QMEGS(1, depth=30, shots=20, random_state=0).fit(exactly(chain(4), state))
        assert text in " ".join(fitted.summary().split())

    def test_an_ion_takes_one_line(self):
        ion = chain(4).with_electrons(3)
        assert ion.electrons == (2, 1) and chain(4).electrons == (2, 2)
        assert covers(lowest(exactly(ion)).peaks_[0], ground_energy(ion))

    @pytest.mark.parametrize(
        ("size", "bits", "meant"), [(2, "1010", "1100"), (4, "11001100", "11110000")]
    )
    def test_blocked_spins_warn(self, size, bits, meant):
        with pytest.warns(qm.QMEGSWarning, match=f"blocked.*{meant}"):
            qm.HadamardTest(chain(size), bits)

    @pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
    def test_states_that_are_meant_do_not(self):
        qm.HadamardTest(chain(2).with_electrons((2, 0)), "1010")
        qm.HadamardTest(chain(2), "1001")
        source = qm.CrossHadamardTest(chain(4), ["11110000", "11001100"])
        assert len(source.wires) == 8

    def test_the_names_of_states_need_a_molecule(self):
        with pytest.raises(TypeError, match="Only a MolecularHamiltonian"):
            qm.HadamardTest(qml.Z(0), "ci")


def test_the_command_says_what_it_chose(tmp_path, capsys):
    from pyscf.tools import fcidump

    path = str(tmp_path / "FCIDUMP")
    fcidump.from_integrals(path, ring().one_body, ring().two_body, 4, 4)
    assert main(["run", path, "--lowest", "--exact", "--depth", "50", "--seed", "0"]) == 0
    out, err = capsys.readouterr()
    assert "from a small CI of" in err and "since Hartree-Fock has little weight" in err
    table = out.split("\n\n")[1].splitlines()
    assert float(table[1].split()[0]) == pytest.approx(ground_energy(ring()), abs=0.01)


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
class TestPySCF:
    @staticmethod
    def solver(kind):
        field = mean_field(WATER, symmetry=kind in ("wfnsym", "spin"))
        solvated = scf.RHF(field.mol).PCM().run() if "solvent" in kind else field
        solver = mcscf.CASCI(solvated, 3, 4)
        if kind == "solvent":
            solver = solver.PCM()
        if kind == "field":
            core = solver.get_hcore() + 0.02 * field.mol.intor("int1e_r")[2]
            solver.get_hcore = lambda *_: core
        if kind in ("wfnsym", "spin"):
            solver.fcisolver.wfnsym = "B1"
        return (solver.fix_spin_(ss=0) if kind == "spin" else solver).run()

    @pytest.mark.parametrize("kind", ["solvent", "field", "wfnsym", "spin"])
    def test_the_level_is_the_solvers_own(self, kind):
        solver = self.solver(kind)
        settings = {"which": "lowest", "precision": 1e-4, "random_state": 0}
        (peak,) = qm.QMEGS(**settings).fit(exactly(from_pyscf(solver))).peaks_
        assert covers(peak, solver.e_tot) and not peak.flags

    @pytest.mark.parametrize("how", ["penalty", "setting"])
    def test_a_spin_above_the_ground_levels_is_honoured(self, how):
        solver = mcscf.CASCI(mean_field(WATER), 3, 4)
        solver.fcisolver.spin = 2 if how == "setting" else None
        molecule = from_pyscf(solver.fix_spin_(ss=2) if how == "penalty" else solver.run())
        (peak,) = lowest(exactly(molecule)).peaks_
        assert covers(peak, ground_energy(molecule.with_electrons((3, 1)))) and not peak.flags

    def test_the_symmetry_that_a_run_sets_for_itself_is_no_request(self):
        square = mean_field("H .7 .7 0; H -.7 .7 0; H .7 -.7 0; H -.7 -.7 0", symmetry=True)
        molecule = from_pyscf(mcscf.CASCI(square, 4, 4).run())
        assert covers(lowest(exactly(molecule)).peaks_[0], ground_energy(molecule))

    def test_a_sigma_level_above_a_delta_one_warns(self):
        solver = mcscf.CASCI(mean_field("O 0 0 0; O 0 0 1.21", symmetry=True), 6, 8)
        solver.fcisolver.wfnsym = "A1g"
        with pytest.warns(qm.QMEGSWarning, match="Abelian subgroup"):
            exactly(from_pyscf(solver.run()))

    def test_a_solvent_is_that_of_the_calculations_own_density(self):
        field = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)).PCM().run()
        before = from_pyscf(mcscf.CASCI(field, 2, 2))
        mcscf.CASCI(field, 2, (2, 0)).PCM().run()
        assert from_pyscf(mcscf.CASCI(field, 2, 2)).constant == pytest.approx(before.constant)
        field.mo_coeff = field.mo_coeff[:, ::-1]
        with pytest.raises(ValueError, match="polarised its solvent"):
            from_pyscf(field)

    def test_a_mean_fields_solvent_is_kept(self):
        field = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)).PCM().run()
        phase = np.angle(exactly(from_pyscf(field)).expectation(1e-4))
        assert -phase / 1e-4 == pytest.approx(field.e_tot, abs=1e-6)

    def test_an_energy_that_the_integrals_lack_warns(self):
        solver = self.solver("plain")
        solver.e_tot -= 1e-3
        with pytest.warns(qm.QMEGSWarning, match="e_tot"):
            from_pyscf(solver)
