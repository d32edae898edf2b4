import json
import subprocess
import sys

import numpy as np
import pytest

import qmegs_pl as qm
from qmegs_pl.cli import main

RUN = "run h.txt --state 0 --seed 0"
READ = "qmegs: read h.txt as a sum: 1 qubit, 3 terms, constant -5.\n"


@pytest.fixture
def qmegs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h.txt").write_text("0.6 X + 0.8 Z - 5")

    def call(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_run_saves_and_plots_and_fit_reads_it_back(qmegs, tmp_path):
    status, out, err = qmegs(f"{RUN} --precision 1e-3 --json --save s.csv --plot s.png")
    result = json.loads(out)
    assert (status, err) == (0, READ)
    np.testing.assert_allclose(result["eigenvalues"], [-6, -4], atol=1e-3)
    assert json.loads(qmegs("fit s.csv --json")[1])["peaks"] == result["peaks"]
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_digits_match_the_error_bars_and_warnings_go_to_stderr(qmegs):
    _, out, err = qmegs(f"{RUN} --depth 1000 -k 3 --exact --window -7e0 -3")
    assert any(
        line.split()[0] == "-4.00000" or line.split()[0][:-2] in ("-4.000", "-3.999")
        for line in filter(None, out.splitlines())
    )
    assert "warning:" not in out
    assert err.startswith(f"{READ}qmegs: warning:") and "noise" in err


def test_a_dry_run_submits_nothing_and_device_arguments_arrive(qmegs, ionq):
    command = f"{RUN} --depth 4 --n-samples 12 --shots 300 --device ionq.qpu --json"
    command += " --device-arg backend=forte-1 --device-arg retry_delay=0.001"
    bill = json.loads(qmegs(f"{command} --dry-run")[1])
    assert not ionq.jobs
    assert json.loads(qmegs(command)[1])["cost"]["n_shots"] == bill["n_shots"] == 7200
    assert ionq.jobs[0]["backend"] == "qpu.forte-1"


def test_a_failed_run_keeps_its_data_and_resumes(qmegs, ionq, tmp_path):
    command = f"{RUN} --depth 2 --n-samples 60 --shots 50 --step 0.3 --device ionq.qpu"
    ionq.posts = [None, 403, None, 403]
    status, _, err = qmegs(command)
    (rescued,) = tmp_path.glob("qmegs-signal-*")
    assert status == 1 and rescued.name in err and len(qm.Signal.load(rescued)) == 100
    assert [qmegs(f"{command} --checkpoint c")[0] for _ in range(2)] == [1, 0]
    assert ionq.billed() == 220 * 50


def test_plan_lists_each_regime_that_the_prior_allows(qmegs):
    command = "plan --precision 0.01 --p-min 0.4 --p-tail 0.1 --gap 0.2"
    plans = json.loads(qmegs(f"{command} --json")[1])["plans"]
    assert [plan["regime"] for plan in plans] == ["gapless"] * 2 + ["short_depth"] * 2
    assert plans[2]["depth"] == qm.plan(0.01, 0.4, 0.1, gap=0.2).depth
    assert "guaranteed" in qmegs(command)[1]


def test_the_demo_matches_diagonalisation(qmegs):
    rows = [line.split() for line in qmegs("demo")[1].splitlines()[-2:]]
    assert [float(row[1]) for row in rows] == pytest.approx([-0.94864, -0.37643], abs=1e-5)
    assert [row[-1] for row in rows] == ["yes", "yes"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "COMMAND"),
        ("run h.txt", "--state"),
        ("run missing.txt --state 0", "missing.txt"),
        ("run h.txt --state 01", "wrong size"),
        ("run h.txt --state h.npy", "h.npy"),
        (f"{RUN} --precision x", "--precision"),
        (f"{RUN} --precision -1", "precision"),
        (f"{RUN} --device nowhere", "nowhere"),
        (f"{RUN} --device-arg colour=red", "colour"),
        (f"{RUN} --save no/s.json", "Cannot write"),
        (f"{RUN} --save h.txt", "overwritten"),
        (f"{RUN} --plot s.doc", ".png"),
        (f"{RUN} --checkpoint h.txt", "twice"),
        (f"{RUN} --depth 10 --max-shots 5", "budget"),
        ("fit h.txt", "line 1"),
        ("plan --precision 0.1 --p-min 0.1 --p-tail 0.5", "p_tail"),
    ],
)
def test_a_mistake_gives_one_line(qmegs, command, cause):
    status, out, err = qmegs(command)
    err = err.removeprefix(READ)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("command", "answer"),
    [
        ("--help", "evolution time"),
        ("run --help", "evolution time"),
        (f"{RUN} --precison 1e-3", "did you mean --precision?"),
        (f"{RUN} --depth 0", "--depth must be positive"),
        ("run h.text --state 0", "Did you mean h.txt?"),
        ("run h.txt --state psi.npy", "psi.npy: No such file"),
        (f"{RUN} --save no/s.json", "Cannot write"),
        ("fit .", "is a folder"),
        ("status gone", "gone: No such file"),
    ],
)
def test_help_and_mistakes_are_answered_before_anything_heavy_is_imported(
    command, answer, tmp_path
):
    (tmp_path / "h.txt").write_text("Z")
    python = [sys.executable, "-X", "importtime", "-m", "qmegs_pl"]
    result = subprocess.run(python + command.split(), capture_output=True, text=True, cwd=tmp_path)
    assert answer in " ".join((result.stdout + result.stderr).split())
    assert result.returncode == (0 if "--help" in command else 2)
    assert "qmegs_pl.cli" in result.stderr and "numpy" not in result.stderr


def test_a_run_with_no_cost_flags_keeps_the_shot_limit(qmegs):
    out = qmegs(f"{RUN} --precision 1e-9 --depth 10 -k 2 --json")[1]
    assert any("without a budget" in warning for warning in json.loads(out)["warnings"])
