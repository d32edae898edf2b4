import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest

import qmegs_pl as qm
from qmegs_pl.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, ionq, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("qmegs "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
            elif line.startswith("echo "):
                _, text, _, name = shlex.split(line)
                Path(name).write_text(text)
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\b(nan|insignificant|misfit)\b", printed)


def test_the_noise_example_adds_noise(capsys):
    text = (ROOT / "docs" / "devices.md").read_text("utf-8")
    (example,) = (code for _, code in BLOCK.findall(text) if "add_noise" in code)
    exec(example, {})
    ideal, noisy = map(float, capsys.readouterr().out.split())
    assert noisy < 0.99 * ideal


def test_the_readme_shows_what_its_example_prints(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
    printed = capsys.readouterr().out
    energies = [
        [float(e) for e in re.findall(r"^ *(-?\d+\.\d+) ", t, re.MULTILINE)]
        for t in (shown, printed)
    ]
    assert energies[0] and energies[0] == pytest.approx(energies[1], abs=1e-3)
    # The gap that it states is true of the levels on which its state has weight.
    matrix = qml.matrix(-names["bonds"] - 2 * names["field"], wire_order=range(6))
    levels, vectors = np.linalg.eigh(matrix)
    ground, excited, *_ = levels[np.abs(vectors[0]) > 1e-9]
    assert ground == levels[0] and excited - ground > names["est"].gap


# Some tutorials show a warning on purpose.
@pytest.mark.filterwarnings("ignore:A lower level")
@pytest.mark.filterwarnings("ignore:The bound on Trotter")
@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws(script, monkeypatch):
    from qiskit_ibm_runtime import fake_provider

    # The noise model of 156 qubits takes a minute, and this one of 7 a second.
    monkeypatch.setattr(fake_provider, "FakeFez", fake_provider.FakeNairobiV2)
    plt.close("all")
    runpy.run_path(str(script), run_name="__main__")
    assert plt.get_fignums()
    plt.close("all")


def test_every_class_in_the_reference_is_where_it_says():
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    paths = re.findall(r"autoclass:: ([\w.]+)", reference)
    assert "qmegs_pl.inference.multiplets.Multiplet" in paths
    assert all(isinstance(pkgutil.resolve_name(path), type) for path in paths)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    assert [name for name in qm.__all__ if f"qmegs_pl.{name}\n" not in reference] == []
