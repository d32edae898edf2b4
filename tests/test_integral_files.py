"""Other programs' integrals are read rightly, or refused by name."""

import gzip
from itertools import product

import ffsim
import h5py
import numpy as np
import pennylane as qml
import pytest
from oracles import chain, dense, overlap
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump
from test_molecules import BODY, CONSTANT, HEADER, mean_energy

import qmegs_pl as qm
from qmegs_pl.cli import main


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return qm.read_hamiltonian(tmp_path / "file", **options)

    return reader


def rows(two_body, orders):
    n = len(two_body)
    lines = [f"{two_body[at]} {' '.join(str(k + 1) for k in at)}" for at in orders if two_body[at]]
    lines += [f"{p - 2.0} {p} {p} 0 0" for p in range(1, n + 1)]
    return f"&FCI NORB={n},NELEC=2,MS2=0 /\n" + "\n".join(lines) + "\n0.0 0 0 0 0\n"


def four_fold(n):
    """One order of the indices for each integral of complex orbitals."""
    every = product(range(n), repeat=4)
    return sorted(
        {max((p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)) for p, q, r, s in every}
    )


class TestFCIDUMP:
    @pytest.mark.parametrize(
        "text",
        [
            HEADER.replace("&END", "FOCK=-0.55,0.61\n&END") + BODY + CONSTANT,
            HEADER.replace("&END", "IGENERAL=1,\n&END") + BODY + "0.18 1 2 2 1\n" + CONSTANT,
            HEADER.replace("&END", "SYML=0,0, SYMLZ=0,0,\n&END") + BODY + CONSTANT,
            HEADER + BODY.replace("0.67", "( 0.67, 0.0)") + CONSTANT,
            "! H2\n" + HEADER.replace("ISYM=1,", "ISYM=1, ! a/b\n!MS2=2") + BODY + CONSTANT,
            gzip.compress((HEADER + BODY + CONSTANT).encode()),
        ],
        ids=["FOCK", "IGENERAL", "SYMLZ of 0", "pairs", "remarks", "gzip"],
    )
    def test_other_layouts(self, read, text):
        molecule, plain = read(text), read(HEADER + BODY + CONSTANT)
        assert (molecule.two_body == plain.two_body).all() and molecule.constant == 0.71

    @pytest.mark.parametrize("n", [3, 4, 5])
    @pytest.mark.parametrize("orders", [lambda n: product(range(n), repeat=4), four_fold])
    def test_momenta_are_refused_and_real_orbitals_read_in_any_listing(self, read, n, orders):
        p, q, r, s = np.indices((n,) * 4)
        with pytest.raises(ValueError, match="complex orbitals"):
            read(rows(0.75 * ((p - q + r - s) % n == 0), orders(n)))
        real = chain(n + n % 2).two_body[:n, :n, :n, :n].round(10)
        np.testing.assert_allclose(read(rows(real, orders(n))).two_body, real)

    def test_real_integrals_may_each_stand_in_any_one_order(self, read):
        real = chain(4).two_body.round(10)
        pairs = [(p, q) for p in range(4) for q in range(p + 1)]
        opposed = [(p, q, s, r) for p, q in pairs for r, s in pairs if (p, q) >= (r, s)]
        np.testing.assert_allclose(read(rows(real, opposed)).two_body, real)

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            (HEADER.replace("&END", "SYMLZ=-1,1\n&END") + BODY + CONSTANT, "SYMLZ.*complex"),
            (HEADER.replace("&END", "IGENERAL=1\n&END") + BODY + CONSTANT, "4-fold"),
            (gzip.compress((HEADER + BODY + CONSTANT).encode())[:-12], "damaged"),
            (gzip.compress(b" " * (2**24 + 1), 1), "unpacked, it is larger"),
            (b"BZh91AY", "bzip2"),
            ("format: {version: '0.2'}\nproblem_description:\n- a: 1\n", "Broombridge"),
            ("2\nhydrogen\nH 0 0 0\nH 0 0 0.74\n", "xyz geometry.*from_pyscf"),
            ("[Molden Format]\n[Atoms] AU\n", "Molden"),
        ],
        ids=lambda each: each[:8] if isinstance(each, str) else "bytes",
    )
    def test_a_refusal_names_the_format(self, read, content, cause):
        with pytest.raises(ValueError, match=cause):
            read(content)

    @staticmethod
    def water(tmp_path, entries, molpro=True):
        mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", symmetry=True, verbose=0)
        solver = mcscf.CASCI(scf.RHF(mol).run(), 3, 4).run()
        one_body, constant = solver.get_h1eff()
        # The orbitals are a1, b1 and a1.
        labels = [1, 2, 1] if molpro else [0, 1, 0]
        path = tmp_path / "water"
        fcidump.from_integrals(path, one_body, solver.get_h2eff(), 3, 4, constant, orbsym=labels)
        path.write_text(path.read_text().replace("ISYM=1,", entries))
        return qm.read_hamiltonian(path), solver

    @pytest.mark.parametrize(
        ("entries", "molpro", "excited"),
        [
            ("ISYM=2,", True, True),
            ("ISYM=1,", False, False),
            ("OCC=2,1, CLOSED=1,0,", True, True),
            ("OCC=2,1, CLOSED=0,0,", True, False),
        ],
    )
    def test_the_symmetry_that_is_asked_for(self, tmp_path, entries, molpro, excited):
        molecule, solver = self.water(tmp_path, entries, molpro)
        triplet = fci.direct_spin1.kernel(molecule.one_body, molecule.two_body, 3, (3, 1))[0]
        level = triplet + molecule.constant if excited else solver.e_tot
        source = qm.HadamardTest(molecule, evolution=qm.Exact())
        fitted = qm.QMEGS(which="lowest", precision=1e-3, random_state=0).fit(source)
        assert fitted.eigenvalues_ == pytest.approx([level], abs=1e-3) and not fitted.warnings_

    def test_a_checkpoint_is_of_one_symmetry(self, tmp_path):
        estimator = qm.QMEGS(1, depth=10, n_samples=20, shots=20, random_state=0)
        first, second = (self.water(tmp_path, each)[0] for each in ("ISYM=2,", "ISYM=1,"))
        estimator.fit(qm.HadamardTest(first, evolution=qm.Exact()), checkpoint=tmp_path / "run")
        with pytest.raises(qm.CheckpointError, match="different experiment"):
            estimator.fit(
                qm.HadamardTest(second, evolution=qm.Exact()), checkpoint=tmp_path / "run"
            )

    def test_occ_gives_hartree_fock_its_orbitals(self, tmp_path):
        molecule, _ = self.water(tmp_path, "OCC=2,0,0,0, CLOSED=2,0,0,0,")
        assert mean_energy(molecule, "hf") == pytest.approx(mean_energy(molecule, "110011"))

    @pytest.mark.parametrize(
        ("old", "new", "cause"),
        [
            ("1,5,\n ISYM=1", "1,1,\n ISYM=2", "ISYM=2 is not used"),
            ("NELEC=2", "NELEC=0", "NELEC=0"),
        ],
    )
    def test_a_header_that_cannot_be_meant_warns(self, read, old, new, cause):
        with pytest.warns(qm.QMEGSWarning, match=cause):
            read(HEADER.replace(old, new) + BODY + CONSTANT)


class TestFermions:
    OPERATOR = qml.FermiSentence(
        {
            qml.FermiC(0) * qml.FermiA(2): -0.8 + 0.1j,
            qml.FermiC(2) * qml.FermiA(0): -0.8 - 0.1j,
            qml.FermiC(1) * qml.FermiC(0) * qml.FermiA(0) * qml.FermiA(1): 0.3,
            qml.FermiWord({}): 2.0,
        }
    )
    OPENFERMION = "(-0.8+0.1j) [0^ 2] +\n(-0.8-0.1j) [2^ 0] +\n0.3 [1^ 0^ 0 1] +\n2.0 []\n"
    NATURE = (
        "Fermionic Operator\nnumber spin orbitals=3, number terms=4\n  (-0.8+0.1j) * ( +_0 -_2 )\n"
        "+ (-0.8-0.1j) * ( +_2 -_0 )\n+ 0.3 * ( +_1 +_0 -_0 -_1 )\n+ 2.0\n"
    )

    @pytest.mark.parametrize("text", [OPENFERMION, NATURE, str(OPERATOR)], ids=range(3))
    def test_each_programs_print(self, read, text):
        np.testing.assert_allclose(dense(read(text)), dense(qml.jordan_wigner(self.OPERATOR)))

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            (OPENFERMION[: -len("2.0 []\n")], "cut short"),
            (NATURE[: -len("+ 2.0\n")], "cut short"),
            ("0.5 [0^ 1]\n", "not Hermitian"),
            ("0.5 [0^ 0] +\n0.5 [X0]\n", "line 2"),
            ("0.5 [99999^ 0]\n", "limit"),
            ("0.5 [" + "0^ 0 " * 20 + "]\n", "limit"),
        ],
        ids=range(6),
    )
    def test_a_broken_one_is_refused(self, read, text, cause):
        with pytest.raises(ValueError, match=cause):
            read(text)


class TestHDF5:
    @staticmethod
    def write(path, **sets):
        with h5py.File(path, "w") as file:
            file.update(sets)
        return path

    def test_one_of_several_operators_is_named_by_its_key(self, tmp_path, capsys):
        path = self.write(tmp_path / "h", one="0.5 [Z0]", **{"ring/two": "0.7 [X0] +\n1.0 [Z0 Z1]"})
        operator = qm.read_hamiltonian(path, key="/ring/two")
        np.testing.assert_allclose(dense(operator), dense(0.7 * qml.X(0) + qml.Z(0) @ qml.Z(1)))
        for key in (None, "three"):
            with pytest.raises(ValueError, match=r"--key.*'one', 'ring/two'"):
                qm.read_hamiltonian(path, key=key)
        assert main(["run", str(path), "--key", "one", "--state", "1", "--seed", "0"]) == 0
        table = capsys.readouterr().out.split("\n\n")[1].splitlines()
        assert float(table[1].split()[0]) == pytest.approx(-0.5, 0.01)

    def test_openfermions_molecule(self, tmp_path):
        given = chain(4)
        path = self.write(
            tmp_path / "h",
            one_body_integrals=given.one_body,
            two_body_integrals=given.two_body.transpose(0, 2, 3, 1),
            nuclear_repulsion=given.constant,
            n_electrons=4,
            multiplicity=3,
            basis=np.bytes_("sto-3g"),
        )
        molecule = qm.read_hamiltonian(path)
        np.testing.assert_allclose(molecule.two_body, given.two_body)
        assert molecule.electrons == (3, 1) and molecule.constant == given.constant

    def test_no_other_file_is_opened(self, tmp_path):
        other = self.write(tmp_path / "other", h="0.5 [Z0]")
        with pytest.raises(ValueError, match="neither HamLib's"):
            qm.read_hamiltonian(self.write(tmp_path / "h", h=h5py.ExternalLink(str(other), "h")))
        (tmp_path / "text").write_text("0.5 [Z0]")
        with h5py.File(tmp_path / "h", "w") as file:
            file.create_dataset("h", (1,), "S8", external=[(str(tmp_path / "text"), 0, 8)])
        with pytest.raises(ValueError, match="another file"):
            qm.read_hamiltonian(tmp_path / "h")

    def test_bad_files_are_refused(self, tmp_path, read):
        content = self.write(tmp_path / "h", h="0.5 [Z0]").read_bytes()
        with pytest.raises(ValueError, match="damaged"):
            read(content[:600])
        with pytest.raises(ValueError, match="key is for an HDF5"):
            read("0.5 [Z0]", key="h")
        with pytest.raises(ValueError, match="limit of 16 MiB"):
            qm.read_hamiltonian(self.write(tmp_path / "h", h=" " * (2**24 + 1)))


class TestFfsim:
    @pytest.mark.parametrize(
        "hamiltonian",
        [
            ffsim.random.random_molecular_hamiltonian(3, seed=0, dtype=float),
            ffsim.random.random_molecular_hamiltonian(3, seed=0),
            ffsim.random.random_diagonal_coulomb_hamiltonian(3, seed=0),
            ffsim.fermi_hubbard_1d(3, 1.0, 4.0),
        ],
        ids=["real", "complex", "diagonal", "terms"],
    )
    def test_its_hamiltonians_give_its_own_signal(self, hamiltonian):
        import scipy.linalg

        matrix = ffsim.linear_operator(hamiltonian, norb=3, nelec=(2, 1)) @ np.eye(9)
        source = qm.HadamardTest(hamiltonian, "111000", evolution=qm.Exact())
        assert source.expectation(0.3) == pytest.approx(scipy.linalg.expm(-0.3j * matrix)[0, 0])

    def test_its_molecule_needs_no_state(self):
        field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 .8", verbose=0)).run()
        assert mean_energy(ffsim.MolecularData.from_scf(field)) == pytest.approx(field.e_tot)

    @pytest.mark.parametrize("electrons", [(2, 1), (3, 0)])
    def test_its_circuits_give_its_own_signal(self, electrons):
        from qiskit import QuantumCircuit

        hamiltonian = ffsim.random.random_molecular_hamiltonian(3, seed=0, dtype=float)
        rotation = ffsim.random.random_unitary(3, seed=1)
        circuit = QuantumCircuit(6)
        circuit.append(ffsim.qiskit.PrepareHartreeFockJW(3, electrons), range(6))
        circuit.append(ffsim.qiskit.OrbitalRotationJW(3, rotation), range(6))
        state = ffsim.qiskit.final_state_vector(circuit).vec
        matrix = ffsim.linear_operator(hamiltonian, norb=3, nelec=electrons) @ np.eye(state.size)
        source = qm.HadamardTest(hamiltonian, circuit, evolution=qm.Exact())
        assert source.expectation(0.3) == pytest.approx(overlap(matrix, state, [0.3])[0])

    def test_its_order_of_spins_warns(self):
        with pytest.warns(qm.QMEGSWarning, match="blocked.*111000"):
            qm.HadamardTest(ffsim.fermi_hubbard_1d(3, 1.0, 4.0), "110100")
