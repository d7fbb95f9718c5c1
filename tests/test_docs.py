"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import re

import optuna
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.models import (
    AffineFidelityCostModel,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.optim import optimize_acqf
from optuna_integration import BoTorchSampler

import botorch_ehvi3d
from tests.functions import two_hills
from tests.helpers import BOUNDS, ROOT, fitted, rand, tensor
from tools import write_api

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "botorch_ehvi3d").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            slugs = [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ]
            assert anchor in slugs, target


def example_names():
    """What the examples take to be there already."""
    model, X, Y = fitted(2)
    client = Client()
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("a, b")
    return {
        **vars(botorch_ehvi3d),
        "optimize_acqf": optimize_acqf,
        "qLogExpectedHypervolumeImprovement": qLogExpectedHypervolumeImprovement,
        "BoTorchSampler": BoTorchSampler,
        "AffineFidelityCostModel": AffineFidelityCostModel,
        "SingleTaskMultiFidelityGP": SingleTaskMultiFidelityGP,
        "optuna": optuna,
        "client": client,
        **{"model": model, "train_X": X, "train_Y": Y, "bounds": BOUNDS},
        **{"ref_point": tensor([0, 0]), "X": rand(4, 1, 3), "pool": rand(200, 3)},
        **{"acqf": botorch_ehvi3d.LogEHVI(model, [0, 0], Y=Y), "simulate": two_hills},
        **{"yields": range(6), "costs": range(6)},
    }


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples_run_and_give_what_they_show(name):
    module = importlib.import_module(name)
    tests = [x for x in doctest.DocTestFinder().find(module) if x.examples]
    assert tests
    for test in tests:
        names = example_names() | test.globs
        if test.name.endswith("qLogPolarEHVI"):
            Y = torch.cat([names["train_Y"]] * 4, 1)
            names |= {"train_Y": Y, "model": SingleTaskGP(names["train_X"], Y)}
        for example in test.examples:
            if example.want:
                assert repr(eval(example.source, names)) == example.want.strip()
            else:
                exec(example.source, names)


def test_the_api_page_is_that_of_the_docstrings():
    assert write_api.PAGE.read_text("utf-8") == write_api.page()


def test_the_api_page_has_every_public_name():
    page = write_api.PAGE.read_text("utf-8")
    for name in botorch_ehvi3d.__all__:
        assert re.search(rf"^#.*\b{name}$|Also named `{name}`", page, re.M), name
