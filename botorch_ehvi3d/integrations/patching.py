"""Puts our classes in the place of BoTorch's, where an import cannot be changed."""

import sys
from abc import ABCMeta
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from types import ModuleType
from typing import Any

from botorch.acquisition import input_constructors
from botorch.acquisition.multi_objective import (
    analytic,
    hypervolume_knowledge_gradient,
    multi_fidelity,
)
from botorch.optim import initializers

from botorch_ehvi3d.criteria.classes import monte_carlo
from botorch_ehvi3d.criteria.classes.observed_front import EHVI

# It tells BoTorch how to build `EHVI` from data.
from botorch_ehvi3d.integrations import _constructors  # noqa: F401

_OURS: dict[Any, Any] = {
    analytic.ExpectedHypervolumeImprovement: EHVI,
    **monte_carlo.REPLACEMENTS,
}
_THEIRS = {ours: theirs for theirs, ours in _OURS.items()}
# These build on the internals of BoTorch's classes, or already know ours.
_UNPATCHED = (
    hypervolume_knowledge_gradient,
    multi_fidelity,
    input_constructors,
    initializers,
)

# A global variable: its module, and its name.
_Place = tuple[ModuleType, str]


class _StandIn(ABCMeta):
    """The metaclass of our five classes while they have BoTorch's names."""

    def __new__(cls, name: str, bases: tuple, namespace: dict, **kwargs: Any) -> Any:
        """A subclass may use BoTorch's internals, and so gets BoTorch's base."""
        bases = tuple(_THEIRS.get(base, base) for base in bases)
        # Its methods may call that base by name.
        home = sys.modules.get(namespace.get("__module__", ""))
        for base in set(bases) & _OURS.keys():
            if home is not None and vars(home).get(base.__name__) is _OURS[base]:
                setattr(home, base.__name__, base)
        return ABCMeta(name, bases, namespace, **kwargs)

    def __subclasscheck__(cls, subclass: type) -> bool:
        """What derives from BoTorch's class still passes for one of that name."""
        return super().__subclasscheck__(subclass) or _THEIRS[cls] in subclass.__mro__


def patch_botorch() -> AbstractContextManager:
    """Replace BoTorch's five EHVI classes by ours, wherever they have been imported.

    BoFire, BayBE, Xopt and Ax then run on our criteria, unchanged. A class that is
    meanwhile derived from one of the five, under either name, gets BoTorch's as its
    base, since it may use its internals. `MOMF` and the hypervolume knowledge
    gradient keep BoTorch's too.

    Returns:
        A context manager that undoes the call when its block ends. If BoTorch was
        patched already, it stays so.

    Example:
        >>> from botorch.acquisition.multi_objective import logei
        >>> with patch_botorch():  # A plain call lasts as long as the process.
        ...     criterion = logei.qLogNoisyExpectedHypervolumeImprovement
        >>> criterion(model, ref_point, train_X).is_exact
        True
    """
    undo = ExitStack()
    if analytic.ExpectedHypervolumeImprovement is EHVI:
        return undo
    imported_from_us = set(_places_of(_THEIRS))
    replaced = {place for place in _places_of(_OURS) if not _is_a_base(*place)}
    _swap(replaced, _OURS)
    for ours in _THEIRS:
        ours.__class__ = _StandIn
    _tell_ax(is_patched=True)
    undo.callback(_unpatch, replaced, imported_from_us)
    return undo


def _unpatch(replaced: set[_Place], imported_from_us: set[_Place]) -> None:
    """Also in the modules that have imported one of BoTorch's names meanwhile."""
    names = {theirs.__name__ for theirs in _OURS}
    now = set(_places_of(_THEIRS)) - imported_from_us
    _swap({place for place in now if place in replaced or place[1] in names}, _THEIRS)
    for ours in _THEIRS:
        ours.__class__ = ABCMeta
    _tell_ax(is_patched=False)


def _places_of(classes: dict[Any, Any]) -> Iterator[_Place]:
    """The global variables that hold one of the keys of `classes`."""
    ids = set(map(id, classes))
    for name, module in list(sys.modules.items()):
        # Some entries only pose as modules.
        if not issubclass(type(module), ModuleType):
            continue
        if module in _UNPATCHED or name.partition(".")[0] == "botorch_ehvi3d":
            continue
        # `vars` would make a lazy module load itself.
        variables = object.__getattribute__(module, "__dict__")
        for key, value in list(variables.items()):
            if id(value) in ids:
                yield module, key


def _is_a_base(module: ModuleType, name: str) -> bool:
    """Whether a class of that module derives from the variable, and may call it."""
    base = getattr(module, name)
    subclasses = set(base.__subclasses__()) - _OURS.keys()
    return any(x.__module__ == module.__name__ for x in subclasses)


def _swap(places: set[_Place], replacements: dict[Any, Any]) -> None:
    for module, name in places:
        setattr(module, name, replacements[getattr(module, name)])


def _tell_ax(is_patched: bool) -> None:
    """Ax saves either class under BoTorch's name, and loads the one that is in place.

    If Ax is imported later, it fills these tables from the patched names by itself.
    """
    registry = sys.modules.get("ax.storage.botorch_modular_registry")
    if registry is None:
        return
    for theirs, ours in monte_carlo.REPLACEMENTS.items():
        name = theirs.__name__
        registry.ACQUISITION_FUNCTION_REGISTRY.setdefault(theirs, name)
        registry.ACQUISITION_FUNCTION_REGISTRY.setdefault(ours, name)
        in_place = ours if is_patched else theirs
        registry.REVERSE_ACQUISITION_FUNCTION_REGISTRY[name] = in_place
