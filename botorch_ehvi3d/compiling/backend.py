"""Compiles kernels with Numba, and keeps them on disk where that is possible."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps
from numba.extending import register_jitable

from botorch_ehvi3d.compiling import lowering  # noqa: F401

# Divisions by 0 give infinity, as in torch. `parallel` is unsafe after a fork.
# Without the runtime, nothing counts references, and kernels compile faster.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def is_enabled() -> bool:
    return not getattr(numba.config, "DISABLE_JIT", False)


def register(function: Callable, inline: bool) -> None:
    register_jitable(forceinline=inline, **_OPTIONS)(function)


def build(function: Callable, args: tuple) -> Callable:
    """The compiled `function`, ready for arguments with the types of `args`."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:
        _announce("in every process, as no folder for them is writable")
    dispatcher.compile(tuple(map(numba.typeof, args)))
    return dispatcher


class _Checked(CompileResultCacheImpl):
    """Machine code with a checksum: if damaged, it would crash, or run all the same."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(result))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, saved: tuple[bytes, bytes]) -> Any:
        if hashlib.sha256(saved[1]).digest() != saved[0]:
            raise ValueError("The cached kernel is damaged.")
        return super().rebuild(context, pickle.loads(saved[1]))


class _Cache(FunctionCache):
    """Follows all of the package's source, and treats a bad file as a missing one."""

    _impl_class = _Checked

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        # Numba's own stamp would miss a change in another file.
        self._cache_file._source_stamp = _source_stamp()

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce("once for this installation")
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


@cache
def _source_stamp() -> bytes:
    """Machine code holds constants from any module, some of them computed by NumPy."""
    digest = hashlib.sha256()
    for library in numpy, llvmlite:
        digest.update(library.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@cache
def _announce(when: str) -> None:
    logging.getLogger("botorch_ehvi3d").warning(
        "botorch_ehvi3d is compiling its kernels, which takes some seconds %s.", when
    )
