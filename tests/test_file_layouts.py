"""Each layout gives the operator that was written, or a refusal. Nothing is guessed."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparseObservable, SparsePauliOp

import qmegs_pl as qm
from qmegs_pl.cli import main

TERMS = {"III": -0.45, "ZZI": 0.7, "XIY": 0.25, "IIZ": -0.15}
LABELS, VALUES = list(TERMS), list(TERMS.values())
REST = dict(list(TERMS.items())[1:])
QISKIT = SparsePauliOp(LABELS, VALUES)
# Qiskit numbers its qubits from the right.
NUMBERED = SparsePauliOp([label[::-1] for label in LABELS], VALUES)


@pytest.fixture
def read(tmp_path):
    def reader(content):
        path = tmp_path / "h.txt"
        path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        return qm.read_hamiltonian(path)

    return reader


def labelled(op):
    wires = sorted(op.wires) if isinstance(op.wires[0], int) else op.wires
    return {"".join(w.get(k, "I") for k in wires): c for w, c in op.pauli_rep.items() if c}


def factors(label):
    return [(wire, letter) for wire, letter in enumerate(label) if letter != "I"]


def spelled(label, form="{p}{q}", between=" "):
    return between.join(form.format(q=wire, p=letter) for wire, letter in factors(label))


def each(form, between="\n", terms=TERMS):
    return between.join(form(label, value) for label, value in terms.items())


def cirq_json(label, value):
    gate = {"exponent": 1.0, "global_shift": 0.0}
    word = [
        [{"cirq_type": "LineQubit", "x": q}, {"cirq_type": f"_Pauli{p}", **gate}]
        for q, p in factors(label)
    ]
    return [word, {"cirq_type": "complex", "real": value, "imag": 0.0}]


ROWS = each(lambda s, c: f"{c} {s}")
LAYOUTS = {
    "rows": ROWS,
    "csv": each(lambda s, c: f"{s},{c}"),
    "labels first": each(lambda s, c: f"{s}\n{complex(c)}"),
    "numbers first": each(lambda s, c: f"{c}\n{s}"),
    "counted alternate lines": "4\n" + each(lambda s, c: f"{s}\n{c}"),
    "two blocks": "\n".join(map(str, LABELS + VALUES)),
    "two rows": f"pauli,{','.join(LABELS)}\ncoeff,{','.join(map(str, VALUES))}",
    "headed blocks": f"Coefficients:\n{QISKIT.coeffs}\nPaulis:\n{QISKIT.paulis}",
    "assignments": f"n_qubits = 3\nlabels = {LABELS}\ncoeffs = np.array({VALUES})",
    "qubit count": f"3\n{ROWS}",
    "both counts": f"3 4\n{ROWS}",
    "named counts": f"Number of qubits: 3\n{ROWS}\nterms = 4",
    "named constant": "Energy shift: -0.45\n" + each(lambda s, c: f"{c} {s}", terms=REST),
    "titles": f"Spin-1/2 XXZ chain, run 2\nModel: XXZ\nbond length = 0.74\n{ROWS}",
    "caption": "Qubit operator: " + each(lambda s, c: f"{c} * {s}", "\n+ "),
    "caption on a constant": "H = -0.45\n+ " + each(lambda s, c: f"{c} {s}", "\n+ ", REST),
    "tensor products": each(lambda s, c: f"{c} {' ⊗ '.join(s)}", " + "),
    "units": "pauli,coefficient\n-,Ha\n" + each(lambda s, c: f"{s},{c}"),
    "ruled": "| pauli | coeff |\n|---|---|\n" + each(lambda s, c: f"| {s} | {c} |", "\n---\n"),
    "units by spaces": f"coefficient pauli\n[Ha] [-]\n{ROWS}",
    "real and imaginary columns": "label real imag\n" + each(lambda s, c: f"{s} {c} 0.0"),
    "qubit column": "pauli;qubits;coeff\n"
    + each(lambda s, c: f"{spelled(s, '{p}', '') or 'I'};{spelled(s, '{q}')};{c}"),
    "openfermion": each(lambda s, c: f"{c} [{spelled(s)}]", " +\n"),
    "openfermion terms": repr({tuple(factors(s)): c for s, c in TERMS.items()}),
    "qiskit": repr(QISKIT),
    "qiskit caption": f"Hamiltonian: {QISKIT!r}",
    "qiskit list": repr(QISKIT.to_list()),
    "qiskit call": f"op = SparsePauliOp.from_list({list(TERMS.items())})",
    "qiskit sparse list": repr(NUMBERED.to_sparse_list()),
    "qiskit observable": repr(SparseObservable(NUMBERED)),
    "opflow": f"PauliSumOp({QISKIT!r}, coeff=1.0)",
    "opflow sum": "SummedOp([\n" + each(lambda s, c: f"  {c} * {s}", ",\n") + "\n])",
    "aqua": "Representation: paulis, qubits: 3, size: 4\n"
    + each(lambda s, c: f"{s}\t{complex(c)}"),
    "aqua json": {
        "paulis": [{"label": s, "coeff": {"real": c, "imag": 0.0}} for s, c in TERMS.items()]
    },
    "cirq": each(lambda s, c: f"{c:+.3f}*{spelled(s, '{p}(q({q}))', '*') or 'I'}", ""),
    "cirq grid": "-0.150*Z(q(1, 0))+0.700*Z(q(0, 0))*Z(q(0, 1))+0.250*X(q(0, 0))*Y(q(1, 0))-0.45*I",
    "cirq repr": "cirq.PauliSum(cirq.LinearDict({frozenset(): (-0.45+0j), "
    + each(
        lambda s, c: f"frozenset({{{spelled(s, '(cirq.LineQubit({q}), cirq.{p})', ', ')}}}): {c}",
        ", ",
        REST,
    )
    + "}))",
    "cirq json": {"cirq_type": "PauliSum", "items": [cirq_json(*term) for term in TERMS.items()]},
    "tket": "{" + each(lambda s, c: f"({spelled(s, '{p}q[{q}]', ', ')}): {c}", ", ") + "}",
    "tket json": [
        {"string": [[["q", [q]], p] for q, p in factors(s)], "coefficient": [c, 0.0]}
        for s, c in TERMS.items()
    ],
    "xacc": each(lambda s, c: f"({c},-0) {spelled(s)}", " + "),
    "quest": each(lambda s, c: f"{c} {' '.join(str('IXYZ'.index(p)) for p in s)}"),
    "json lists": {"pauli_strings": LABELS, "coefficients": VALUES, "num_qubits": 3},
    "json pair of lists": [VALUES, LABELS],
    "json constant": {"offset": -0.45, "terms": REST, "basis": "sto-3g", "fci_energy": -1.1},
    "json nuclear": {"hamiltonian": {"terms": REST}, "nuclear_repulsion": -0.45},
    "json flat": {"n_qubits": 3, "constant": -0.45, **REST},
    "json sparse": [
        {"pauli": spelled(s, "{p}", ""), "qubits": [q for q, _ in factors(s)], "coeff": c}
        for s, c in TERMS.items()
    ],
    "json lines": each(lambda s, c: json.dumps({"pauli": s, "re": c, "im": 0})),
}
TEXTS = {k: v if isinstance(v, str) else json.dumps(v, indent=1) for k, v in LAYOUTS.items()}


@pytest.mark.parametrize("name", TEXTS)
def test_each_layout_gives_the_operator(read, name):
    assert labelled(read(TEXTS[name])) == pytest.approx(TERMS)


def test_cirqs_named_qubits_are_in_its_own_order(read):
    word = "(cirq.NamedQubit('q10'), cirq.X), (cirq.NamedQubit('q2'), cirq.Z)"
    op = read(f"cirq.PauliSum(cirq.LinearDict({{frozenset({{{word}}}): (0.5+0j)}}))")
    assert qm.HadamardTest(op, "00").wires.tolist() == ["q2", "q10"]


def test_a_stated_number_of_qubits_keeps_idle_wires(read):
    assert labelled(read({"n_qubits": 3, "terms": {"Z0": 0.5}})) == {"ZII": 0.5}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("II\n-0.45\nZZ\n0.7\nXI", "line 1.*no coefficient"),
        ("0.5 ZZ\nXI\n0.2 IZ", "line 2.*no coefficient"),
        ("0.5 ZZ\n0.7\n0.2 IZ", "line 2.*no Pauli string"),
        ("0.7414\n-1.05 II\n0.2 IZ", "line 1.*no Pauli string"),
        ("0.5 Z0 + 0.3\nX1 + 0.2 Z1", "line 2.*no coefficient"),
        ("1 -0.45 II\n2 -0.7 ZZ", "line 1.*two numbers"),
        ("0.5 [] +\n[Z0] +\n0.2 [X0]", "line 2.*no coefficient"),
        ("0.5 [] +\n0.7 +\n0.2 [X0]", "line 2.*no Pauli string"),
        ("0.5 ZZ\n-\n0.2 IZ", "line 2.*lone sign"),
        ("Qubit operator: -0.45 * IQ\n+ 0.7 * ZZ", "line 1"),
        ("energy 0.31\npauli,coeff\nZZ,0.5", "line 1.*above the header"),
        ("5\n0.5 ZZ\n0.2 IZ", "line 1.*ambiguous"),
        ("2\n0.5 Z0 Z1\n0.2 Z1", "line 1.*ambiguous"),
        ("terms: 3\n0.5 ZZ\n0.2 IZ", "line 1.*2 terms"),
        ("qubits: 3\n0.5 ZZ", "line 1.*2 qubits"),
        ("the first term is -0.45 * II\n0.5 ZZ", "line 1"),
        ("Add a shift of 0.7 to all energies\n0.5 ZZ", "line 1.*part of H"),
        ("alpha: 0.7\n0.5 ZZ", "line 1.*'alpha'"),
        ("ZZ XI IZ\n0.5 0.2", "3 strings, but 2 coefficients"),
        ("pauli,coeff,phase\nZZ,0.5,-1", "line 2.*'phase'"),
        ("pauli,coeff\nZZ,Ha\nXI,0.5", "line 2.*'Ha'"),
        ("0.5*i*X0", "imaginary unit"),
        ("(0.5,0.1) Z0", "not Hermitian"),
        ("0.5 1\n1 0.5", "line 1"),
        ("1 2\n2 3", "QuEST's codes, or a matrix"),
        (repr(SparsePauliOp(["ZZ"] * 1001)), "line 2.*left out"),
        (f"PauliSumOp({QISKIT!r}, coeff=2.0)", "'scale'"),
        ("[('ZZ', __import__('os').getpid())]", "not a known form"),
        ({"terms": REST, "constant": None}, "not a finite number"),
        ({"terms": REST, "alpha": 0.3}, "'alpha'"),
        ({"terms": REST, "field_terms": {"XII": 0.3}}, "'field_terms'"),
        ({"terms": REST, "metadata": {"constant": 0.3}}, "'metadata'"),
        ({"terms": TERMS, "nuclear_repulsion": 0.7}, "'nuclear_repulsion' is ambiguous"),
        ({"terms": TERMS, "constant": -0.45}, "'constant' is ambiguous"),
        ({"labels": LABELS, "coeffs": VALUES[1:]}, "equally long"),
        ([{"pauli": "ZZ", "real": 0.7, "imag": 0.3}], "not Hermitian"),
        ([{"pauli": "ZZ", "coeff": 0.7, "sign": -1}], "'sign'"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_cannot_be_accounted_for_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


# In these, a term is a label and a number, so the loss of either one can be seen.
LABELLED = [name for name, text in TEXTS.items() if all(label in text for label in LABELS)]
PARTS = re.compile(r"\b[IXYZ]{3}\b|\(-?0\.[1-9]\d*\+0j\)|-?0\.(?:45|7|25|15)\b(?: *\+0\.j)?")
STRAYS = ["0.31", "YYY", "shift 0.31", "YYY ?", '"alpha": 0.31,', "see also 0.31 YYY"]


@settings(max_examples=1000)
@given(st.data())
def test_a_mutated_file_gives_the_right_operator_or_a_refusal(read, data):
    damage = data.draw(st.sampled_from(["drop", "double", "garble", "stray", "harmless"]))
    text = TEXTS[data.draw(st.sampled_from(LABELLED if damage != "harmless" else list(TEXTS)))]
    lines, allowed = text.split("\n"), [TERMS]
    if damage in ("stray", "harmless"):
        extra = data.draw(st.sampled_from(STRAYS if damage == "stray" else ["", "# 2 ZZZ", " "]))
        lines.insert(data.draw(st.integers(0, len(lines))), extra)
        text = "\n".join(lines)
        if extra == "shift 0.31":
            allowed = [TERMS | {"III": -0.14}]
    else:
        part = data.draw(st.sampled_from(list(PARTS.finditer(text))))
        new = {"drop": "", "double": f"{part[0]} {part[0]}", "garble": f"{part[0]}q"}[damage]
        text = text[: part.start()] + new + text[part.end() :]
    try:
        found = labelled(read(text))
    except ValueError:
        assert damage != "harmless"
    else:
        assert any(found == pytest.approx(terms) for terms in allowed), text


def test_the_command_says_what_it_read(tmp_path, capsys):
    (tmp_path / "h.txt").write_text(TEXTS["labels first"])
    assert (
        main(["run", str(tmp_path / "h.txt"), "--state", "010", "--dry-run", "--depth", "5"]) == 0
    )
    assert "as alternate lines: 3 qubits, 4 terms, constant -0.45." in capsys.readouterr().err
    assert main(["run", str(tmp_path / "h.txt")]) == 2
    assert "--state is required" in capsys.readouterr().err


def load(tmp_path, text):
    (tmp_path / "s.csv").write_text(text, "utf-8")
    return qm.Signal.load(tmp_path / "s.csv")


@pytest.mark.parametrize("units", ["s,-,-", "[1/Ha],[1],[1]", "(µs),,", "Ha^-1,a.u.,a.u."])
def test_a_signal_may_have_a_row_of_units(tmp_path, units):
    assert load(tmp_path, f"t,re,im\n{units}\n2,0.5,-0.25").means.tolist() == [0.5, -0.25]


@pytest.mark.parametrize(
    "text",
    [
        "t,re,im\nnan,nan,nan\n1,0,0",
        "t,re,im\ns,0.5,0.5\n1,0,0",
        "t,phase,mean\ns,deg,-\n1,9,0",
    ],
)
def test_a_broken_row_or_a_wrong_unit_is_not_skipped(tmp_path, text):
    with pytest.raises(ValueError, match="line 2"):
        load(tmp_path, text)


@pytest.mark.parametrize(("name", "phase"), [("real", 0), ("signal", 0), ("imag", np.pi / 2)])
def test_a_part_that_was_not_measured_has_no_rows(tmp_path, name, phase):
    signal = load(tmp_path, f"time,{name},shots\n1,0.5,8\n2,-0.25,8")
    assert signal == qm.Signal([1, 2], phase, 8, [0.5, -0.25], depth=2)
