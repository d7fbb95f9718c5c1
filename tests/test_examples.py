"""Each example in a short mode."""

import re
import runpy
import sys

import pytest

from benchmarks.problems import NAMES, make_problem
from tests.helpers import ROOT, rand


@pytest.mark.parametrize(
    ("command", "printed", "picture"),
    [
        ("demo.py --budget 32", "32 evaluations reach", "demo.png"),
        ("solve.py zdt1 --initial 10 --budget 15", "IGD+ after 15", "zdt1.png"),
        ("solve.py dtlz7 --initial 10 --budget 12", "IGD+ after 12", "dtlz7.png"),
        ("plates.py --wells 12", "catalyst_loading", "plates.png"),
        ("heat_spreader.py --budget 8", "agreement_coarse", "heat_spreader.png"),
        ("constrained.py --budget 12", "of 12 points are feasible", None),
        ("noisy.py --budget 8", "8 evaluations:", None),
        ("bounded.py --budget 11", "TEHVI:", None),
        ("one_import.py --rounds 1 --classes ours", "multi_fidelity, ours", None),
        (
            "compare_qehvi.py zdt1 --new-points 1 --seeds 1",
            "qLogNEHVI",
            "compare_qehvi.png",
        ),
    ],
)
def test_an_example_runs(command, printed, picture, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "examples" / sys.argv[0]), run_name="__main__")
    assert printed in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ([picture] if picture else [])


def test_the_demo_gains_hypervolume(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo.py", "--budget", "70"])
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    # The initial points have under half of it.
    assert float(re.findall(r"reach ([\d.]+)%", capsys.readouterr().out)[0]) > 65


@pytest.mark.parametrize("name", [name for name in NAMES if name != "welded_beam"])
def test_no_point_beats_the_true_front(name):
    problem = make_problem(name, 3, dim=3)
    X = problem.bounds[0] + rand(300, 3) * problem.bounds.diff(dim=0)
    # The last inputs at their optimum put the points on, or near, the front.
    X[:, problem.num_objectives - 1 :] = 0.5 if "dtlz" in name and name < "dtlz6" else 0
    Y = problem(X)
    assert problem.hypervolume(Y) <= 1
    assert problem.igd_plus(Y) < (0.6 if name == "dtlz4" else 0.1)


def test_the_concrete_example_ends_with_six_mixes_and_a_choice(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "concrete.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert len(re.findall(r"^ +9[4-9] ", printed, re.M)) == 6
    assert float(re.search(r"p_feasible +([\d.]+)", printed)[1]) > 0.5
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_arylation_example_ends_with_a_diagnosis(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["arylation.py", "--batches", "4"])
    runpy.run_path(str(ROOT / "examples" / "arylation.py"), run_name="__main__")
    assert re.search(r"cost +16 +[\d.]+ +0\.9", capsys.readouterr().out)
    assert len(list(tmp_path.glob("*.png"))) == 2
