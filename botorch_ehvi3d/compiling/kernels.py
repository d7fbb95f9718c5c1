"""Marks functions for Numba, which is imported only when one of them is needed."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

SWITCH = "BOTORCH_EHVI3D_COMPILE"

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A child that is forked during a compilation would wait forever for Numba's own lock.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock.release,
    )
_new_helpers: list[tuple[Callable, bool]] = []
_imported: list[ModuleType | None] = []


def is_compiling_on() -> bool:
    """Whether kernels may be called. If not, their callers use the plain forms."""
    if os.environ.get(SWITCH, "").lower() in ("0", "false", "no", "off"):
        return False
    return _backend() is not None


def kernel(function: _Function) -> _Function:
    """Compiles `function` at its first call, or loads it from the cache.

    Other types of arguments would compile it again, so callers pass Python numbers and
    arrays from `as_array`. It cannot allocate, so they pass its results' memory too.
    """
    compiled: list[Callable] = []

    @wraps(function)
    def call(*args: Any) -> Any:
        if not compiled:
            backend: Any = _backend()
            with _lock:
                while _new_helpers:
                    backend.register(*_new_helpers[-1])
                    _new_helpers.pop()
                compiled[:] = compiled or [backend.build(function, args)]
        return compiled[0](*args)

    return cast(_Function, call)


def helper(function: _Function) -> _Function:
    """Lets kernels call `function`."""
    _new_helpers.append((function, False))
    return function


def inlined(function: _Function) -> _Function:
    """A `helper` that is small, or in a hot loop."""
    _new_helpers.append((function, True))
    return function


def as_array(values: Tensor | ArrayLike) -> NDArray:
    """The one type of array in which kernels take real numbers."""
    if isinstance(values, Tensor):
        values = values.numpy(
            force=values.requires_grad or values.is_neg() or not values.is_cpu
        )
        return np.ascontiguousarray(values, np.float64)
    return np.require(values, np.float64, ("C", "W"))


@cache
def _backend() -> ModuleType | None:
    # Ctrl-C reaches only the main thread, and would leave Numba half imported for good.
    errors: list[Exception] = []
    thread = threading.Thread(target=_import_backend, args=(errors,))
    thread.start()
    thread.join()
    for error in errors:
        warnings.warn(
            f"Numba cannot be imported ({error}), so botorch_ehvi3d gives the same "
            "results many times more slowly. Install a Numba that suits your NumPy, "
            f"or set {SWITCH}=0 to accept this.",
            RuntimeWarning,
            stacklevel=2,
        )
    with _lock:
        return _imported[0]


def _import_backend(errors: list[Exception]) -> None:
    with _lock:
        if _imported:
            return
        try:
            from botorch_ehvi3d.compiling import backend
        except Exception as error:
            errors.append(error)
            _imported.append(None)
        else:
            _imported.append(backend if backend.is_enabled() else None)
