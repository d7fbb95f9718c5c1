"""Writes `docs/api.md` from the docstrings. A test checks that the two agree."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import botorch_ehvi3d
from botorch_ehvi3d import functional, hype, reference
from botorch_ehvi3d.integrations import ax, optuna

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API

This is the whole public interface, as the docstrings have it. `help` adds an example
to each. All other modules and members are internal.

Shapes use n points, d inputs, m objectives and o model outputs. Data may be a tensor,
a NumPy array, a nested list or a [table](tables.md#with-tensors). Integers become
float64, and masked or missing values NaN. Bad input raises `ValueError` or `TypeError`,
and a model that a criterion cannot serve raises BoTorch's `UnsupportedError`.

Every criterion maps `batch x q x d` candidates to `batch` values. It has
`set_X_pending`, and the property `uses_fast_posterior`. `qLogEHVI`, `qLogNEHVI`,
`qEHVI` and `qNEHVI` have `is_exact`. `EHVI` and `LogEHVI` have BoTorch's
`partitioning`, `cell_lower_bounds` and `cell_upper_bounds`, as read-only copies in
maximised objectives.
"""
# The sections of the package's own names, each with the modules that define them.
_SECTIONS = {
    "Acquisition functions": (
        "observed_front",
        "noisy_front",
        "monte_carlo",
        "multi_fidelity",
        "directional",
        "batch_selection",
        "trust_region",
        "patching",
    ),
    "The model": ("model",),
    "Campaign": ("campaign", "problem"),
    "Optimizer": ("optimizer",),
    "Boxes": ("geometry",),
}
# Other classes have only the members of a BoTorch or an Optuna interface.
_WITH_MEMBERS = {"Campaign", "Optimizer", "Boxes"}
_EXAMPLE = re.compile(r"\n*^Example:\n(^ .*\n?)+", re.MULTILINE)


def page() -> str:
    parts = [_INTRODUCTION]
    own = _public(botorch_ehvi3d)
    for title, modules in _SECTIONS.items():
        parts.append(f"## {title}\n")
        for module in modules:
            parts += [_block(x) for x in own if module in x.__module__.split(".")]
    for other in (functional, hype, reference, ax, optuna):
        parts.append(f"## {other.__name__}\n")
        parts += map(_block, _public(other))
    return "\n".join(_without_repeats(parts))


def _public(module: ModuleType) -> list[Any]:
    """Its classes and functions, each once, in the order of the source."""
    members = {getattr(module, name) for name in module.__all__}
    return sorted(filter(callable, members), key=_place)


def _place(member: Any) -> tuple[str, int]:
    _, line = inspect.getsourcelines(member)
    return member.__module__, line


def _block(member: Any) -> str:
    name = member.__name__
    texts = [member.__doc__]
    if aliases := _aliases(member):
        texts.append(f"Also named `{aliases[0]}`.")
    if inspect.isclass(member) and "Args:" in (member.__init__.__doc__ or ""):
        texts.append(member.__init__.__doc__)
    # Only `decompose` makes `Boxes`.
    heading = name if name == "Boxes" else _call(name, member)
    entries = [_entry(heading, *texts)]
    if name in _WITH_MEMBERS:
        entries += _members(member)
    return f"### {name}\n\n```text\n" + "\n\n".join(entries) + "\n```\n"


def _aliases(member: Any) -> list[str]:
    names = [x for x in botorch_ehvi3d.__all__ if getattr(botorch_ehvi3d, x) is member]
    return [name for name in names if name != member.__name__]


def _members(cls: type) -> Iterator[str]:
    for name in vars(cls):
        if not name.startswith("_"):
            member = getattr(cls, name)
            yield _entry(_call(f".{name}", member), member.__doc__)


def _call(name: str, member: Any) -> str:
    """The name with any arguments, and without their types."""
    if not callable(member):
        return name
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    text = name + str(inspect.Signature(parameters))
    text = re.sub(r"<class '.*?(\w+)'>", r"\1", text)
    return textwrap.fill(text, width=92, subsequent_indent=" " * 8)


def _entry(heading: str, *docstrings: str) -> str:
    texts = [_EXAMPLE.sub("", inspect.cleandoc(text)) for text in docstrings]
    return heading + "\n" + textwrap.indent("\n\n".join(texts), "    ")


def _without_repeats(blocks: list[str]) -> Iterator[str]:
    """Classes that share a constructor list its arguments once."""
    seen = set()
    for block in blocks:
        arguments = re.search(r"\n\n    Args:\n.*?(?=\n\n\.|\n```)", block, re.DOTALL)
        if arguments is None:
            yield block
            continue
        yield block.replace(arguments[0], "") if arguments[0] in seen else block
        seen.add(arguments[0])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
