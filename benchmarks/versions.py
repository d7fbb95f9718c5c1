"""What a finished run depends on, so that a stale one is repeated."""

import ast
import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import botorch_ehvi3d

# A run whose key has one of these words does not use our search.
_NOT_OURS = {"qLogEHVI", "qLogNEHVI", "qLogNParEGO", "GPSampler", "BayBE"}
_NOT_OURS |= {"Thompson", "Sobol", "random", "best_hypervolume", "MOMF", "HVKG"}
_LIBRARIES = ("baybe", "botorch", "coco-experiment", "optuna", "pymoo", "torch")


def version_of(key: str) -> str:
    if _NOT_OURS & set(key.split()):
        return _libraries()
    return f"{_libraries()}-{code_version(Path(botorch_ehvi3d.__file__).parent)}"


@cache
def code_version(folder: Path) -> str:
    """A digest of the code in `folder`, without its comments and docstrings."""
    texts = []
    for path in sorted(folder.rglob("*.py")):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        texts.append(ast.unparse(tree))
    return _digest(texts)


@cache
def _libraries() -> str:
    # A local suffix, such as torch's "+cpu", names a build and not a version.
    return _digest([version(name).partition("+")[0] for name in _LIBRARIES])


def _digest(texts: list[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:8]
