"""Imports optional dependencies, or says how to install them."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if not module.startswith(error.name or module):
            raise
        raise ModuleNotFoundError(
            f"This needs `{module}`, which is not installed. In a clone of "
            f'botorch_ehvi3d, run: pip install ".[{extra}]"',
            name=module,
        ) from None
