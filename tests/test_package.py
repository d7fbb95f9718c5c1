import ast
import re
import sys
from functools import cache

import pytest

from tests.helpers import ROOT, run_python

LAYERS = ["geometry", "integrals", "surrogate", "search", "acquisition", "loop"]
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
    assert not added & {"ax", "optuna", "dask", "pymoo", "matplotlib", "pandas"}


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
    sources = (ROOT / "botorch_ehvi3d" / folder).glob("*.py")
    text = "".join(path.read_text("utf-8") for path in sources)
    return set(re.findall(r"from botorch_ehvi3d\.(\w+)", text)) - {
        "_inputs",
        "_threads",
        "_extras",
    }


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    assert imported_parts(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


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
