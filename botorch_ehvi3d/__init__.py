"""Fast, exact expected hypervolume improvement for BoTorch.

The names below, and those in `integrations.ax` and `integrations.optuna`, are the
public interface. All other modules are internal.
"""

from botorch_ehvi3d import functional, hype, reference
from botorch_ehvi3d.campaign import Campaign
from botorch_ehvi3d.criteria.classes.batch_selection import select_batch
from botorch_ehvi3d.criteria.classes.directional import qAEHVI, qLogAEHVI, qLogPolarEHVI
from botorch_ehvi3d.criteria.classes.monte_carlo import (
    qEHVI,
    qExpectedHypervolumeImprovement,
    qLogEHVI,
    qLogExpectedHypervolumeImprovement,
    qLogNEHVI,
    qLogNoisyExpectedHypervolumeImprovement,
    qNEHVI,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch_ehvi3d.criteria.classes.multi_fidelity import LogMultiFidelityEHVI
from botorch_ehvi3d.criteria.classes.noisy_front import LogNEHVI
from botorch_ehvi3d.criteria.classes.observed_front import (
    EHVI,
    TEHVI,
    ExpectedHypervolumeImprovement,
    LogEHVI,
    LogPoI,
    LogTEHVI,
    PoI,
)
from botorch_ehvi3d.criteria.classes.trust_region import gen_candidates_trust_region
from botorch_ehvi3d.geometry.boxes import Boxes, decompose
from botorch_ehvi3d.geometry.partitioning import SlicePartitioning
from botorch_ehvi3d.integrations.patching import patch_botorch
from botorch_ehvi3d.model.fit_gp import fit_gp
from botorch_ehvi3d.optimizer import Optimizer
from botorch_ehvi3d.problem.parameters import Choice, Fidelity, Integer, Real

__all__ = [
    "EHVI",
    "TEHVI",
    "Boxes",
    "Campaign",
    "Choice",
    "ExpectedHypervolumeImprovement",
    "Fidelity",
    "Integer",
    "LogEHVI",
    "LogMultiFidelityEHVI",
    "LogNEHVI",
    "LogPoI",
    "LogTEHVI",
    "Optimizer",
    "PoI",
    "Real",
    "SlicePartitioning",
    "decompose",
    "fit_gp",
    "functional",
    "gen_candidates_trust_region",
    "hype",
    "patch_botorch",
    "qAEHVI",
    "qEHVI",
    "qExpectedHypervolumeImprovement",
    "qLogAEHVI",
    "qLogEHVI",
    "qLogExpectedHypervolumeImprovement",
    "qLogNEHVI",
    "qLogNoisyExpectedHypervolumeImprovement",
    "qLogPolarEHVI",
    "qNEHVI",
    "qNoisyExpectedHypervolumeImprovement",
    "reference",
    "select_batch",
]
