"""Molecules against PySCF's own energies and PennyLane's own mapping."""

import json
from functools import cache
from itertools import product

import numpy as np
import pennylane as qml
import pytest
from oracles import dense, overlap
from pyscf import ao2mo, ci, fci, gto, mcscf, scf
from pyscf.tools import fcidump

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.operators.molecule import jordan_wigner

ATOMS = {
    "H2": "H 0 0 0; H 0 0 0.74",
    "H3": "H 0 0 0; H 0 0 0.9; H 0 0.8 1.7",
    "H4": "H 0 0 0; H 0 0 1.2; H 0 0.3 2.5; H 0.2 0 3.9",
    "LiH": "Li 0 0 0; H 0 0 1.6",
    "H2O": "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692",
    "N2": "N 0 0 0; N 0 0 2.0",
}
from_pyscf = qm.MolecularHamiltonian.from_pyscf


@cache
def mean_field(name, spin=0):
    mol = gto.M(atom=ATOMS[name], basis="sto-3g", spin=spin, symmetry=name == "N2", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


def mean_energy(molecule, state=None):
    """⟨H⟩, from the slope of the signal's phase."""
    source = qm.HadamardTest(molecule, state, evolution=qm.Exact())
    return -np.angle(source.expectation(1e-4)) / 1e-4


@pytest.fixture
def read(tmp_path):
    def reader(text):
        (tmp_path / "dump").write_text(text)
        return qm.read_hamiltonian(tmp_path / "dump")

    return reader


def dump(tmp_path, name, spin=0):
    fcidump.from_scf(mean_field(name, spin), str(tmp_path / "FCIDUMP"))
    return (tmp_path / "FCIDUMP").read_text()


def test_the_qubit_form_is_pennylanes():
    molecule, c, a = from_pyscf(mean_field("H3", 1)), qml.FermiC, qml.FermiA
    fermions = qml.FermiSentence({qml.FermiWord({}): molecule.constant})
    for p, q, s in product(range(3), range(3), range(2)):
        fermions += float(molecule.one_body[p, q]) * c(2 * p + s) * a(2 * q + s)
        for r, t, u in product(range(3), range(3), range(2)):
            word = c(2 * p + s) * c(2 * r + u) * a(2 * t + u) * a(2 * q + s)
            fermions += float(molecule.two_body[p, q, r, t] / 2) * word
    state = np.random.default_rng(0).normal(size=64)
    state /= np.linalg.norm(state)
    exact = overlap(dense(qml.jordan_wigner(fermions), 6), state, [0.7, 3.0])
    for given in (molecule, fermions):
        source = qm.HadamardTest(given, state, evolution=qm.Exact())
        np.testing.assert_allclose(source.expectation([0.7, 3.0]), exact, atol=1e-9)


def test_layers_are_the_first_that_fit():
    paulis, layers = jordan_wigner(from_pyscf(mean_field("H4"))), []
    for block in paulis.blocks:
        for layer in layers:
            pairs = product(*([paulis.words[j] for j in js] for js in (block, sum(layer, []))))  # noqa: RUF017
            if not any((a[0] & b[1] ^ a[1] & b[0]).bit_count() % 2 for a, b in pairs):
                layer.append(block)
                break
        else:
            layers.append([block])
    assert sorted(paulis.layers) == sorted(layers)


@pytest.mark.parametrize(("name", "spin"), [("LiH", 0), ("H3", 1), ("H4", 2)])
def test_the_default_state_is_hartree_fock(tmp_path, read, name, spin):
    for molecule in (from_pyscf(mean_field(name, spin)), read(dump(tmp_path, name, spin))):
        assert molecule.electrons == mean_field(name, spin).mol.nelec
        assert mean_energy(molecule) == pytest.approx(mean_field(name, spin).e_tot, abs=1e-7)


@pytest.mark.parametrize(("name", "spin"), [("H2O", 0), ("LiH", 0), ("H4", 2)])
def test_hartree_fock_is_found_among_shuffled_orbitals(name, spin):
    given = from_pyscf(mean_field(name, spin))
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(len(given.one_body))
        h, g = given.one_body[np.ix_(order, order)], given.two_body[np.ix_(*[order] * 4)]
        shuffled = qm.MolecularHamiltonian(h, g, given.constant, given.electrons)
        assert mean_energy(shuffled) == pytest.approx(mean_field(name, spin).e_tot, abs=1e-7)


def test_the_command_needs_no_state_for_a_fcidump(tmp_path, capsys):
    dump(tmp_path, "H4")
    assert main(["run", str(tmp_path / "FCIDUMP"), "--seed", "0", "-k", "1", "--json"]) == 0
    out, err = capsys.readouterr()
    exact = fci.FCI(mean_field("H4")).kernel()[0]
    assert json.loads(out)["eigenvalues"] == pytest.approx([exact], abs=1e-3)
    assert "as a FCIDUMP: 8 qubits" in err and "Hartree-Fock 11110000" in err


HEADER = " &FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,5,\n ISYM=1,\n &END\n"
BODY = "0.67 1 1 1 1\n0.18 2 1 2 1\n0.66 2 2 1 1\n0.70 2 2 2 2\n-1.25 1 1 0 0\n-0.48 2 2 0 0\n"
CONSTANT = "0.71 0 0 0 0\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + BODY + CONSTANT,
        HEADER.replace("&END", "/") + BODY.replace("0.67", "0.67000D+00") + CONSTANT,
        "&FCI\nNORB=2,\nNELEC=2,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=1,5,\nISYM=1,\nPNTGRP=D2H,\n&END\n"
        + f"{BODY}-5.8E-01 1 0 0 0\n6.7E-01 2 0 0 0\n{CONSTANT}",
        f"$fci norb = 2 nelec = 2 orbsym=2*1 $end\n{CONSTANT}{BODY}0.18 1 2 2 1\n0.66 1 1 2 2\n",
    ],
    ids=["PySCF", "Molpro", "Psi4", "permutations"],
)
def test_each_programs_fcidump(read, text):
    # The two closed shells, coupled by the exchange integral.
    matrix = np.array([[-2.5 + 0.67, 0.18], [0.18, -0.96 + 0.70]]) + 0.71 * np.eye(2)
    source = qm.HadamardTest(read(text), evolution=qm.Exact())
    np.testing.assert_allclose(source.expectation([2.0]), overlap(matrix, np.eye(2)[0], [2.0]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + BODY, "line 10.*cut short"),
        (HEADER + BODY + "0.71 0 0", "line 11"),
        (HEADER + BODY + "0.1 3 1 0 0\n" + CONSTANT, "line 11.*1 to 2"),
        (HEADER + BODY + "0.1 1 0 1 0\n" + CONSTANT, "line 11"),
        (HEADER + BODY + "0.5 1 2 1 2\n" + CONSTANT, "line 11.*line 6"),
        (HEADER + BODY + "0.0 0 0 0 0\n" + CONSTANT, "line 12.*unrestricted"),
        (HEADER + BODY.replace("0.67", "(0.67,0.1)") + CONSTANT, "line 5.*real"),
        (HEADER + CONSTANT, "no one-electron"),
        (HEADER.replace("ISYM", "IUHF") + BODY + CONSTANT, "unrestricted"),
        (HEADER.replace("ISYM=1", "UHF=.TRUE.") + BODY + CONSTANT, "unrestricted"),
        (HEADER.replace("ISYM=1", "TREL=.TRUE.") + BODY + CONSTANT, "TREL"),
        (HEADER.replace("MS2=0", "MS2=1") + BODY + CONSTANT, "impossible"),
        (HEADER.replace("NELEC=2,", "") + BODY + CONSTANT, "NELEC"),
        (HEADER.replace("NORB=2", "NORB=5000") + BODY + CONSTANT, "limit"),
        (HEADER.replace("&END", "") + BODY + CONSTANT, "never closed"),
    ],
    ids=lambda value: value[-16:],
)
def test_a_broken_fcidump_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_arrays_in_any_packing_and_the_advice_on_their_order():
    given = from_pyscf(mean_field("H4"))
    h, g = given.one_body, given.two_body
    for packed in (ao2mo.restore(4, g, 4), ao2mo.restore(8, g, 4), g.reshape(16, 16)):
        np.testing.assert_array_equal(qm.MolecularHamiltonian(h, packed, 0, 4).two_body, g)
    for axes, wrong in (("0, 2, 1, 3", "prqs->pqrs"), ("0, 3, 1, 2", "psqr->pqrs")):
        with pytest.raises(ValueError, match=axes):
            qm.MolecularHamiltonian(h, np.einsum(wrong, g), 0, 4)
        np.testing.assert_array_equal(np.einsum(wrong, g).transpose(json.loads(f"[{axes}]")), g)


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize("frozen", [None, 1, [0, 5], [1, 3]])
def test_a_cisd_state_has_the_cisd_energy(frozen):
    solver = ci.CISD(mean_field("LiH"), frozen=frozen).run(conv_tol=1e-12)
    whole, active = from_pyscf(mean_field("LiH")), from_pyscf(solver)
    for molecule, state in (
        (whole, solver),
        (active, solver),
        (active, solver.ci),
        (whole, solver.ci),
    ):
        if molecule is whole and state is solver.ci and isinstance(frozen, list):
            continue
        assert mean_energy(molecule, state) == pytest.approx(solver.e_tot, abs=1e-7)


def test_a_full_ci_solver_is_a_state():
    energy, _ = (solver := fci.FCI(mean_field("H4"))).kernel()
    assert mean_energy(from_pyscf(mean_field("H4").newton().run()), solver) == pytest.approx(energy)


def test_an_open_shells_cisd_state():
    solver = ci.CISD(mean_field("H4", 2)).run(conv_tol=1e-12)
    assert mean_energy(from_pyscf(mean_field("H4", 2)), solver) == pytest.approx(solver.e_tot)


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize(("name", "spin", "space"), [("H2O", 0, (4, 4)), ("H4", 2, (3, (2, 0)))])
def test_an_active_spaces_ci_vector_is_its_eigenstate(name, spin, space):
    solver = mcscf.CASCI(mean_field(name, spin), *space).run()
    for state in (solver, solver.ci):
        source = qm.HadamardTest(from_pyscf(solver), state, evolution=qm.Exact())
        assert source.expectation(5.0) == pytest.approx(np.exp(-5j * solver.e_tot), abs=1e-7)
    assert mean_energy(from_pyscf(mean_field(name, spin)), solver) == pytest.approx(solver.e_tot)


def test_cisd_lifts_the_ground_weight_of_stretched_nitrogen():
    field = mean_field("N2")
    molecule = from_pyscf(exact := mcscf.CASCI(field, 8, 10).fix_spin_(ss=0).run())
    weights = []
    for state in (None, ci.CISD(field, frozen=2).run(max_cycle=200)):
        source = qm.HadamardTest(molecule, state, evolution=qm.Exact())
        # A Gaussian filter far narrower than the gap leaves the weight at its centre.
        times = np.linspace(-600, 600, 4001)
        window = np.exp(-((times / 150) ** 2) / 2 + 1j * exact.e_tot * times)
        weights.append((source.expectation(times) @ window).real / np.abs(window).sum())
    assert weights == pytest.approx([0.25, 0.74], abs=0.01)


def test_a_state_in_other_orbitals_warns():
    solver = mcscf.CASSCF(mean_field("LiH"), 2, 2).run()
    with pytest.warns(qm.QMEGSWarning, match="orbitals differ"):
        qm.HadamardTest(from_pyscf(mean_field("LiH")), solver)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda h2: from_pyscf(scf.UHF(mean_field("H3", 1).mol).run()), "ROHF"),
        (lambda h2: from_pyscf(scf.RHF(mean_field("H2").mol)), "run()"),
        (lambda h2: from_pyscf(mean_field("H2").mol), "mean field"),
        (lambda h2: qm.HadamardTest(mean_field("H2")), "from_pyscf"),
        (lambda h2: qm.HadamardTest(h2, mean_field("H2")), "pass no state"),
        (lambda h2: qm.HadamardTest(h2, ci.CISD(mean_field("H4")).run()), "do not fit"),
        (lambda h2: qm.HadamardTest(h2, np.ones(7)), "wrong size"),
        (lambda h2: qm.HadamardTest(qml.Z(0)), "state is needed"),
        (lambda h2: qm.MolecularHamiltonian(h2.one_body, h2.two_body, 0, 5), "electrons"),
        (lambda h2: qm.MolecularHamiltonian([[0, 1], [0, 0]], h2.two_body, 0, 2), "symmetric"),
        (lambda h2: qm.HadamardTest(qml.FermiC(0) * qml.FermiA(1), "10"), "not Hermitian"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build(from_pyscf(mean_field("H2")))


def test_openfermions_fermionic_operators():
    openfermion = pytest.importorskip("openfermion")
    hop = openfermion.FermionOperator("0^ 1", 0.5) + openfermion.FermionOperator("1^ 0", 0.5)
    hop += openfermion.FermionOperator("", 2.0)
    for given in (hop, openfermion.get_interaction_operator(hop)):
        value = qm.HadamardTest(given, "10").expectation(1.0)
        assert value == pytest.approx(np.cos(0.5) * np.exp(-2j))
