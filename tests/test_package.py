import ast
import re
import sys
from functools import cache
from pathlib import Path

import pytest

from tests.helpers import ROOT, run_python

# A folder imports only from itself and from those before it.
LAYERS = [
    "tables",
    "compiling",
    "geometry",
    "integrals",
    "search",
    "posterior",
    "criteria",
    "criteria/classes",
    "problem",
    "trials",
    "model",
    "propose",
    "report",
    "run",
    "integrations",
]
SOURCES = sorted((ROOT / "botorch_ehvi3d").rglob("*.py"))


def test_importing_loads_no_extra_and_changes_no_global_state():
    script = """
import sys, warnings, botorch, torch

def state():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.initial_seed()

before, loaded = state(), set(sys.modules)
import botorch_ehvi3d
assert state() == before
print(*{name.partition(".")[0] for name in set(sys.modules) - loaded})
"""
    added = set(run_python("-c", script).split())
    assert "botorch_ehvi3d" in added
    assert not added & {
        "numba",
        "llvmlite",
        "ax",
        "optuna",
        "dask",
        "pymoo",
        "matplotlib",
        "pandas",
        "bs4",
    }


@pytest.mark.parametrize(
    ("module", "extra"), [("ax", "ax"), ("optuna_integration", "optuna")]
)
def test_a_missing_extra_is_named_with_its_install_command(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(
        sys.modules, f"botorch_ehvi3d.integrations.{extra}", raising=False
    )
    with pytest.raises(ModuleNotFoundError, match=rf'pip install "\.\[{extra}\]"'):
        __import__(f"botorch_ehvi3d.integrations.{extra}")


def imported_parts(folder):
    """The folders of the package from which the modules in `folder` import."""
    modules = set()
    for path in (ROOT / "botorch_ehvi3d" / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, "Relative imports would escape this test."
                modules |= {f"{node.module}.{name.name}" for name in node.names}
            elif isinstance(node, ast.Import):
                modules |= {name.name for name in node.names}
    paths = [ROOT / name.replace(".", "/") for name in modules if "_ehvi3d." in name]
    homes = {next(filter(Path.is_dir, (path, *path.parents))) for path in paths}
    return {x.relative_to(ROOT / "botorch_ehvi3d").as_posix() for x in homes} - {"."}


def test_every_folder_has_a_place_in_the_import_order():
    package = ROOT / "botorch_ehvi3d"
    folders = {path.parent.relative_to(package).as_posix() for path in SOURCES}
    assert folders == {*LAYERS, "reference", "."}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    assert imported_parts(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_folder_stands_on_the_loops():
    pattern = r"^from botorch_ehvi3d\.(campaign|optimizer|engine) "
    users = [x for x in SOURCES if re.search(pattern, x.read_text("utf-8"), re.M)]
    assert {path.parent.name for path in users} == {"botorch_ehvi3d"}


def test_the_benchmarks_import_nothing_from_the_examples():
    names = "|".join(path.stem for path in (ROOT / "examples").glob("*.py"))
    for path in (ROOT / "benchmarks").rglob("*.py"):
        pattern = rf"^\s*(from|import) (examples|{names})\b"
        assert not re.search(pattern, path.read_text("utf-8"), re.M), path


def test_the_reference_schemes_share_no_code_with_the_fast_path():
    assert imported_parts("reference") == {"reference"}


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_no_module_uses_anothers_private_members(path):
    others = set().union(*(private_names(other) for other in SOURCES if other != path))
    tree = ast.parse(path.read_text("utf-8"))
    reached = {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    }
    imported = {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    assert not (reached | imported) & (others - private_names(path))


@cache
def private_names(path):
    """The names with a leading underscore that a module defines or assigns."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and type(node.ctx) is ast.Store:
            is_own = isinstance(node, ast.Name) or ast.unparse(node.value) == "self"
            names.add(ast.unparse(node).removeprefix("self.") if is_own else "")
    return {name for name in names if re.fullmatch(r"_[^_]\w*", name)}
