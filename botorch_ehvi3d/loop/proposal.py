"""Decides where the next batch comes from: the design, a strategy or a fallback."""

import warnings

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.exceptions.errors import OptimizationGradientError
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Generator, Tensor

from botorch_ehvi3d._threads import one_blas_thread
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError
from botorch_ehvi3d.loop.history import History
from botorch_ehvi3d.loop.modelling import ModelFactory, fit_surrogate
from botorch_ehvi3d.loop.predicted_front import predict_front
from botorch_ehvi3d.loop.strategies import BatchSearch, choose_strategy
from botorch_ehvi3d.search.variation import latin_hypercube

_MIN_RESULTS_TO_FIT = 2
_NUMERICAL_ERRORS = (
    NanError,
    NotPSDError,
    OptimizationGradientError,
    np.linalg.LinAlgError,
    torch.linalg.LinAlgError,
)


def propose(history: History, q: int, factory: ModelFactory | None) -> Tensor:
    """The next `q x d` points in the user's units; advances `history`'s counters."""
    settings = history.settings
    d = settings.box.shape[1]
    generator = _generator(settings.seed, history.num_asks + 1)
    design = latin_hypercube(settings.num_initial, d, _generator(settings.seed, 0))
    num_results = len(history.succeeded)
    missing = max(settings.num_initial - num_results - len(history.pending), 0)
    unit_X = design[history.num_designed :][: min(q, missing)]
    num_designed = len(unit_X)
    if len(unit_X) < q and num_results >= _MIN_RESULTS_TO_FIT:
        try:
            chosen = _from_model(history, q - len(unit_X), unit_X, factory, generator)
            unit_X = torch.cat([unit_X, chosen])
        except _NUMERICAL_ERRORS as error:
            history.hyperparameters = None
            warnings.warn(
                f"The model could not be fitted or used ({error}). This batch is "
                "space-filling instead.",
                BotorchWarning,
                stacklevel=3,
            )
    unit_X = torch.cat([unit_X, latin_hypercube(q - len(unit_X), d, generator)])
    history.num_asks += 1
    history.num_designed += num_designed
    return settings.from_unit(unit_X)


def _from_model(
    history: History,
    q: int,
    designed: Tensor,
    factory: ModelFactory | None,
    generator: Generator,
) -> Tensor:
    settings = history.settings
    known = torch.cat([settings.to_unit(history.inputs(history.trials)), designed])
    # A user's factory may draw from the global generator, which is therefore seeded
    # here and restored afterwards.
    with (
        one_blas_thread(),
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(generator.initial_seed())
        surrogate = fit_surrogate(history, factory)
        surrogate.X_pending = torch.cat(
            [surrogate.X_pending, settings.from_unit(designed)]
        )
        front = predict_front(surrogate, generator)
        search = BatchSearch(surrogate, front, known, generator)
        if choose_strategy(settings, q) == "ehvi":
            try:
                return search.point_by_point(q)
            except TooManyBoxesError as error:
                if settings.strategy != "auto" or settings.objective_bounds is not None:
                    raise ValueError(
                        "The front needs too many boxes for the exact criterion. Tell "
                        'the results to an `Optimizer` with `strategy="aehvi"`.'
                    ) from error
        return search.by_decomposition(q)


def _generator(seed: int, stream: int) -> Generator:
    state = np.random.SeedSequence([seed, stream]).generate_state(1)
    return Generator().manual_seed(int(state[0]))
