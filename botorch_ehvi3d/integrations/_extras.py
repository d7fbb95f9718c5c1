"""The error for an optional dependency that is not installed."""

import sys
from importlib.util import find_spec


def require(module: str, extra: str) -> None:
    # `find_spec` raises for a package that has replaced itself with a lazy module.
    if sys.modules.get(module) is None and find_spec(module) is None:
        raise ModuleNotFoundError(
            f"This integration needs `{module}`, which is not installed. In a clone of "
            f'botorch_ehvi3d, run: pip install ".[{extra}]"',
            name=module,
        )
