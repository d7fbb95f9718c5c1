"""The error for an optional dependency that is not installed."""

from importlib.util import find_spec


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"This integration needs `{module}`, which is not installed. In a clone of "
            f'botorch_ehvi3d, run: pip install ".[{extra}]"',
            name=module,
        )
