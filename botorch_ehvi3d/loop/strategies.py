"""The two ways of choosing a batch. Both work in, and return, the unit cube."""

import warnings

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.generation.gen import gen_candidates_scipy
from torch import Generator, Tensor

from botorch_ehvi3d.acquisition.approximate import qLogAEHVI
from botorch_ehvi3d.acquisition.exact import LogEHVI, LogTEHVI
from botorch_ehvi3d.acquisition.exact_base import ExactAcquisition
from botorch_ehvi3d.acquisition.noisy import LogNEHVI
from botorch_ehvi3d.acquisition.selector import bilevel_select
from botorch_ehvi3d.geometry.directions import NUM_DIRECTIONS, spread_directions
from botorch_ehvi3d.loop.modelling import Surrogate
from botorch_ehvi3d.loop.predicted_front import PredictedFront
from botorch_ehvi3d.loop.settings import Settings
from botorch_ehvi3d.search.moead import moead
from botorch_ehvi3d.search.variation import breed, latin_hypercube

_MOEAD_GENERATIONS = 50
_RAW_SAMPLES, _RESTARTS, _MAX_STEPS = 128, 8, 50
_PENDING_SAMPLES, _NOISY_SAMPLES = 32, 128
# A point nearer than this to a known one, in the unit cube, would be a repeat.
_MIN_CLEARANCE = 1e-5


def choose_strategy(settings: Settings, q: int) -> str:
    """The strategy for a batch of `q`. `docs/benchmarks.md` has the evidence."""
    if settings.strategy != "auto":
        return settings.strategy
    if settings.objective_bounds is not None:
        return "ehvi"
    # Every point after the first multiplies the boxes by the number of samples.
    most_objectives = 6 if q == 1 else 4
    return "ehvi" if q <= 4 and settings.num_objectives <= most_objectives else "aehvi"


def approximate_batch(
    surrogate: Surrogate,
    front: PredictedFront,
    q: int,
    known: Tensor,
    generator: Generator,
) -> Tensor:
    """AEHVIEGO: maximise each direction's improvement, then pick the batch."""
    settings = surrogate.settings
    acqf = qLogAEHVI(
        surrogate.model,
        front.ref_point * surrogate.outcomes.signs,
        Y=surrogate.denoised_Y,
        # Fresh directions each round: a fixed set cannot resolve a denser front.
        directions=spread_directions(
            settings.num_objectives, NUM_DIRECTIONS, _draw_seed(generator)
        ),
        X_pending=surrogate.X_pending,
        **surrogate.options,
    )
    acqf._set_extent(front.extent)

    @torch.no_grad()
    def score(unit_X: Tensor) -> Tensor:
        logs = acqf._log_improvements(settings.from_unit(unit_X).unsqueeze(1))
        return logs.flatten(1, -2).logsumexp(1)

    pool = moead(score, front.unit_X, acqf._directions, _MOEAD_GENERATIONS, generator)
    pool = _new_points(pool, known)
    # One point may win many directions, and leave too few for the batch.
    while len(pool) < q:
        extra = [
            breed(front.unit_X, generator),
            latin_hypercube(q, pool.shape[1], generator),
        ]
        pool = _new_points(torch.cat([pool, *extra]), known)
    # Points off the shortlist owe their value to uncertainty alone, and slow the run.
    return pool[bilevel_select(acqf, settings.from_unit(pool), q, guarantee=False)]


def exact_batch(
    surrogate: Surrogate,
    front: PredictedFront,
    q: int,
    known: Tensor,
    generator: Generator,
) -> Tensor:
    """Maximise an exact criterion `q` times, with the earlier picks pending."""
    settings = surrogate.settings
    acqf = _exact_criterion(surrogate, front, _draw_seed(generator))

    value = _InUnitCube(acqf, settings)
    batch = known[:0]
    for _ in range(q):
        if len(batch):
            acqf.set_X_pending(
                torch.cat([surrogate.X_pending, settings.from_unit(batch)])
            )
        spread = latin_hypercube(_RAW_SAMPLES, known.shape[1], generator)
        raw = torch.cat([front.unit_X, spread]).unsqueeze(1)
        with torch.no_grad():
            near, far = value(raw).split([len(front.unit_X), len(spread)])
        # Some starts come from off the predicted front, where the model may be wrong.
        best_far = far.topk(_RESTARTS // 2).indices + len(near)
        starts = raw[torch.cat([near.topk(_RESTARTS // 2).indices, best_far])]
        ends = _ascend(value, starts)
        pool = torch.cat([ends, starts, raw[-_RESTARTS:]]).squeeze(1).detach()
        pool = _new_points(pool, torch.cat([known, batch]))
        with torch.no_grad():
            batch = torch.cat([batch, pool[value(pool.unsqueeze(1)).argmax(), None]])
    return batch


def _ascend(acqf: AcquisitionFunction, starts: Tensor) -> Tensor:
    # A search that stops early still leaves a usable point. BoTorch overrides any
    # filter for its warning about that, so the warnings are sorted afterwards.
    with warnings.catch_warnings(record=True) as caught:
        ends, _ = gen_candidates_scipy(
            starts, acqf, 0.0, 1.0, options={"maxiter": _MAX_STEPS}
        )
    for warning in caught:
        if not issubclass(warning.category, OptimizationWarning):
            warnings.warn(warning.message, stacklevel=2)
    return ends


class _InUnitCube(AcquisitionFunction):
    """L-BFGS-B needs coordinates of like scale."""

    def __init__(self, acqf: AcquisitionFunction, settings: Settings) -> None:
        super().__init__(acqf.model)
        self._acqf, self._settings = acqf, settings

    def forward(self, X: Tensor) -> Tensor:
        return self._acqf(self._settings.from_unit(X))


def _exact_criterion(
    surrogate: Surrogate, front: PredictedFront, seed: int
) -> ExactAcquisition:
    model, ref_point = surrogate.model, front.ref_point * surrogate.outcomes.signs
    options = surrogate.options
    options.update(X_pending=surrogate.X_pending, seed=seed)
    if surrogate.settings.noisy:
        return LogNEHVI(
            model, ref_point, surrogate.X, num_samples=_NOISY_SAMPLES, **options
        )
    options.update(Y=surrogate.Y, num_samples=_PENDING_SAMPLES)
    limits = surrogate.settings.objective_limits()
    if limits is None:
        return LogEHVI(model, ref_point, **options)
    return LogTEHVI(model, ref_point, objective_bounds=limits, **options)


def _draw_seed(generator: Generator) -> int:
    return int(torch.randint(2**31, (), generator=generator))


def _new_points(pool: Tensor, known: Tensor) -> Tensor:
    """The rows that repeat neither a known point nor an earlier row."""
    is_near = torch.cdist(pool, torch.cat([known, pool]), p=torch.inf) < _MIN_CLEARANCE
    return pool[~is_near.tril(len(known) - 1).any(1)]
