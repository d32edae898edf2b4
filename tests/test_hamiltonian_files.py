import contextlib
import json

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense, h2

import qmegs_pl as qm

EXPECTED = {"": 5.9, "X0 X1": -2.1, "Z0": 0.2}


@pytest.fixture
def read(tmp_path):
    def reader(content, name="h.txt", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return qm.read_hamiltonian(path)

    return reader


def terms(op):
    return {
        " ".join(f"{p}{w}" for w, p in sorted(word.items())): c
        for word, c in op.pauli_rep.items()
        if c
    }


FORMS = [
    "5.9 [] +\n-2.1 [X0 X1] +\n0.2 [Z0]",
    "QubitOperator:\n(5.9+0j) [] +\n(-2.1+0j) [X0 X1] +\n(0.2-0j) [Z0]\n",
    "5.9 II\n-2.1 XX\n0.2 ZI",
    "II 5.9\nXX -2.1\nZI 0.2",
    "II,5.9\nXX,-2.1\nZI,0.2",
    "5.9\tII\n-2.1\tXX\n0.2\tZI",
    "X0 X1 -2.1\nZ0 0.2\nI 5.9",
    "5.9\n-2.1 * X0 X1\n0.2 * Z0",
    "5.9 - 2.1 X0X1 + .2 Z0",
    "H = 5.9 − 2.1·X0 X1 +\n  2e-1 z0",
    "5.9 * I([0, 1]) + -2.1 * (X(0) @ X(1)) + 0.2 * Z(0)",
    "(\n    5.9 * I()\n  + (-2.1 * X(0)) @ X(1)\n  + 0.1 * (Z(0) + Z(0))\n)",
    "  (5.9) [I0]\n+ (-2.1) [X0 X1]\n+ (0.2) [Z0]",
    "XXZ chain, 2 sites\n\n# by hand\n5.9 ii  # offset\n\n-2.1 xx\n0.2 z i\n",
    "My model;;\n;;\nPauli string;Coefficient (Ha)\nII;5,9\nXX;−2,1\n;\nZI;0,2\n",
    "5,9;II\r\n-2,1;XX\r\n0,2;ZI\r\n",
    ',coeff,term\n0,"5.9","I"\n1,"-2.1","X0 X1"\n2,"0.2","Z0"',
    "coefficient pauli\n5.9 II\n-2.1 XX\n0.2 ZI",
    '{"II": 5.9, "XX": -2.1, "ZI": 0.1, "ZI": 0.1}',
    '{"name": "toy", "terms": [[5.9, ""], ["X0 X1", [-2.1, 0]], ["0.2", "Z0"]]}',
    '[\n{"pauli": "II", "coeff": 5.9}, {"pauli": "XX", "coeff": -2.1}, {"pauli": "ZI", "c": 0.2}]',
]


@pytest.mark.parametrize("text", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_every_form_gives_the_same_operator(read, text, encoding):
    assert terms(read(text, encoding=encoding)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("printed", [str, repr, lambda op: str(op.pauli_rep)])
def test_pennylanes_printed_forms(read, printed):
    np.testing.assert_allclose(dense(read(printed(h2()))), dense(h2()), atol=1e-15)
    named = 0.5 * qml.X("Left") @ qml.Y("b") + qml.Z("b")
    assert read(printed(named)).pauli_rep == named.pauli_rep


def test_the_leftmost_letter_is_wire_zero_and_idle_wires_count(read):
    source = qm.HadamardTest(read("0.5 ZII"), "100")
    assert source.expectation(1.0) == pytest.approx(np.exp(0.5j))


def test_openfermions_saved_text_is_read_below_its_title(read):
    hopping = read("FermionOperator:\n0.5 [0^ 1] +\n0.5 [1^ 0]")
    assert np.linalg.eigvalsh(qml.matrix(hopping)) == pytest.approx([-0.5, 0, 0, 0.5])


WRITERS = {
    "openfermion": lambda t: " +\n".join(f"{c!r} [{indexed(w)}]" for w, c in t.items()),
    "sum": lambda t: " ".join(
        f"{'-' if c < 0 else '+'} {abs(c)!r} {indexed(w) or 'I'}" for w, c in t.items()
    ),
    "csv": lambda t: "\r\n".join(f"{w},{c!r}" for w, c in t.items()),
    "german": lambda t: "\n".join(f"{c!r};{w.lower()}".replace(".", ",") for w, c in t.items()),
    "json": json.dumps,
}


def indexed(word):
    return " ".join(f"{letter}{wire}" for wire, letter in enumerate(word) if letter != "I")


@settings(max_examples=150)
@given(
    st.dictionaries(st.text("IXYZ", min_size=4, max_size=4), st.floats(-1e6, 1e6), min_size=1),
    st.sampled_from(sorted(WRITERS)),
)
def test_round_trips(read, given_terms, writer):
    expected = {indexed(word): c for word, c in given_terms.items() if c}
    assert terms(read(WRITERS[writer](given_terms))) == expected


@settings(max_examples=300)
@given(st.text(' \n\t,;"[](){}:*@+-.eEjXYZI0159#=', max_size=25))
def test_any_text_is_read_or_refused_with_a_message(read, text):
    with contextlib.suppress(ValueError):
        assert np.isfinite(list(read(text).pauli_rep.values())).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.5 XX\n0.2 XQ", "line 2.*XQ"),
        ("0.5 XXQZ\n0.2 XXIZ", "line 1"),
        ("XXQZ,0.5\nXXIZ,0.2", "line 1"),
        ("abc XX\n0.2 ZZ", "line 1"),
        ("0.5 XX\nthe end of it", "line 2"),
        ("0.5 XX\n0.2 XXZ", "line 2.*3 letters"),
        ("0.5 [X0] +\n", "line 1.*cut short"),
        ("0.5 [X0 Y0]", "twice on wire 0"),
        ("0.5 X0 0.3 Z1", "missing"),
        ("0.5i X0", "missing"),
        ("(0.5+0.1j) [X0]", "line 1.*not Hermitian"),
        ("nan XX", "line 1"),
        ("1e999 XX", "finite"),
        ("Z0 -0.5", "ambiguous"),
        ("XX,0,5", "line 1"),
        ("XX\t1,234", "ambiguous"),
        ("XX;0,5\nZZ;1.234", "line 2.*ambiguous"),
        ("pauli,coeff\nXX,\n", "line 2"),
        ("XX,1\npauli,coeff\nZZ,2", "line 1.*above the header"),
        ("1.0 [X1000000000]", "limit"),
        ("1.0 X" + "9" * 5000, "limit"),
        ("(" * 500 + "X0" + ")" * 500, "nested"),
        ("X0 + __import__('os').getcwd()", "line 1"),
        ("FermionOperator:\n1.0 [0^ 1]", "Hermitian"),
        ('{"XX": 0.5,\n "ZZ": true}', "line 2"),
        ('{"XX": 0.5,\n "ZZ" 1}', "line 2"),
        ("[[1, 0], [0, 1]]", "no Pauli string"),
        ("pauli,coeff\nXX,(0.5)", "line 2"),
        ("Naïve term,0.5\nXX,1", "line 1"),
        ("coefficient\n0.5\n0.2", "no Pauli string"),
        ("", "empty"),
        ("# nothing", "no terms"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_broken_file_names_its_line_and_cause(read, text, cause):
    with pytest.raises(ValueError, match=rf"h\.txt: .*{cause}"):
        read(text)


def test_matrices_are_read_but_never_unpickled(tmp_path):
    matrix = dense(h2())
    np.save(tmp_path / "h.npy", matrix)
    scipy.sparse.save_npz(tmp_path / "h.npz", scipy.sparse.csr_array(matrix))
    np.testing.assert_array_equal(qm.read_hamiltonian(tmp_path / "h.npy"), matrix)
    np.testing.assert_array_equal(qm.read_hamiltonian(tmp_path / "h.npz").toarray(), matrix)
    for bad, cause in ((np.array([[{}]]), "object"), (np.triu(np.ones((2, 2))), "Hermitian")):
        np.save(tmp_path / "bad.npy", bad)
        with pytest.raises(ValueError, match=cause):
            qm.read_hamiltonian(tmp_path / "bad.npy")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "h.txt").open("wb") as file:
        file.truncate(2**25)
    with pytest.raises(ValueError, match="limit of 16 MiB"):
        qm.read_hamiltonian(tmp_path / "h.txt")


def test_a_qiskit_operator_keeps_its_qubit_numbers():
    from qiskit.quantum_info import SparsePauliOp

    operator = SparsePauliOp(["IIZ"], [0.5])
    assert terms(qm.read_hamiltonian(operator)) == {"Z0": 0.5}
    assert qm.HadamardTest(operator, "100").expectation(1.0) == pytest.approx(np.exp(0.5j))


def test_an_openfermion_operator():
    openfermion = pytest.importorskip("openfermion")
    operator = openfermion.QubitOperator("Z1", 0.5) + openfermion.QubitOperator("", 2.0)
    assert qm.HadamardTest(operator, "01").expectation(1.0) == pytest.approx(np.exp(-1.5j))
