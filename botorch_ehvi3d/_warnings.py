"""Warns at the user's own line, however deep in the package the cause lies."""

import os
import sys
import warnings
from pathlib import Path

from botorch.exceptions import BotorchWarning

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


def warn(message: str) -> None:
    frame = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, BotorchWarning, stacklevel=level)
