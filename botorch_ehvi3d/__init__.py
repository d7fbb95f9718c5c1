"""Fast, exact expected hypervolume improvement for BoTorch.

The names below, and those in `integrations.ax` and `integrations.optuna`, are the
public interface. All other modules are internal.
"""

from botorch_ehvi3d import functional, hype, reference
from botorch_ehvi3d.acquisition.approximate import qAEHVI, qLogAEHVI
from botorch_ehvi3d.acquisition.exact import EHVI, TEHVI, LogEHVI, LogPoI, LogTEHVI, PoI
from botorch_ehvi3d.acquisition.noisy import LogNEHVI
from botorch_ehvi3d.acquisition.selector import select_batch
from botorch_ehvi3d.geometry.boxes import Boxes, decompose
from botorch_ehvi3d.geometry.partitioning import SlicePartitioning
from botorch_ehvi3d.loop.optimizer import Optimizer

__all__ = [
    "EHVI",
    "TEHVI",
    "Boxes",
    "LogEHVI",
    "LogNEHVI",
    "LogPoI",
    "LogTEHVI",
    "Optimizer",
    "PoI",
    "SlicePartitioning",
    "decompose",
    "functional",
    "hype",
    "qAEHVI",
    "qLogAEHVI",
    "reference",
    "select_batch",
]
