"""The summary leads with the answer, in text and in HTML."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

import qmegs_pl as qm
from qmegs_pl.inference.wording import FLAGS

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

PAIR = qm.Spectrum([-0.5, 0.3], [0.55, 0.4])


def lead(fitted):
    return " ".join(fitted.summary().split("\n\n")[0].split())


@pytest.mark.parametrize("seed", range(5))
def test_the_printed_answer_holds_each_whole_interval(seed):
    fitted = qm.QMEGS(2, depth=100, random_state=seed).fit(PAIR)
    printed = re.findall(r"E = (\S+) ± ([\d.]+)", lead(fitted))
    for (value, half), peak in zip(printed, fitted.peaks_, strict=True):
        low, high = peak.interval
        assert float(value) - float(half) <= low < high <= float(value) + float(half)
        assert float(half) < 0.6 * (high - low)


@pytest.mark.parametrize(
    ("settings", "source", "said", "unsaid"),
    [
        ({"n_eigenvalues": 2}, PAIR, "raise depth", "Take care"),
        ({}, PAIR, "Read the warnings", "narrower"),
        ({"gap": 0.7}, PAIR, "given a gap of 0.7", "gap="),
        ({"which": "lowest", "shots": 100}, PAIR, "The lowest energy", 'which="lowest"'),
        ({"n_eigenvalues": 3}, PAIR, "do not quote it", "3 strongest"),
        ({"shots": 100}, qm.Spectrum([0, 0.02], [0.5, 0.5]), "several close levels", "narrower"),
        ({"decay": True, "shots": 100}, qm.Spectrum([1], [1], decay_rate=0.02), "fades", "raise"),
        ({}, qm.Spectrum([0], [0]), "no energy", "E ="),
    ],
)
def test_the_lead_says_what_was_found_and_what_to_do(settings, source, said, unsaid):
    fitted = qm.QMEGS(depth=50, random_state=0, **settings).fit(source)
    assert said in lead(fitted) and unsaid not in lead(fitted) and "Next: " in lead(fitted)
    page = fitted._repr_html_()
    assert page.index(said) < page.index("<table>")


def test_every_flag_in_the_manual_has_words():
    manual = (Path(__file__).parents[1] / "docs" / "diagnostics.md").read_text("utf-8")
    table = manual[manual.index("| `misfit`") :].split("\n\n")[0]
    assert set(re.findall(r"^\| `(\w+)`", table, re.MULTILINE)) == set(FLAGS)


def test_stored_text_stays_text_and_the_gates_keep_their_lines(monkeypatch):
    signal = qm.QMEGS(depth=50, random_state=0).fit(PAIR).signal_
    fitted = qm.QMEGS().fit(replace(signal, bias=1e-4, bias_from="<b>my bound</b>"))
    monkeypatch.setattr("qmegs_pl.fitting.gates_text", lambda bill: "qubits: 5\nT gates: 7")
    assert "\nqubits: 5\nT gates: 7\n" in fitted.summary()
    assert "from <b>my bound</b>" in fitted.summary()
    page = fitted._repr_html_()
    assert "qubits: 5<br>T gates: 7" in page and "<b>" not in page
