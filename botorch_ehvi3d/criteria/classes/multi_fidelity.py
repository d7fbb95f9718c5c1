"""EHVI for its cost, where cheap runs can stand in for real ones."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import (
    columns_of,
    constant,
    kept,
    methods_on_cpu,
    users_device,
)
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_float, as_table
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues, as_indices
from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.classes.base import HypervolumeAcquisition
from botorch_ehvi3d.criteria.criterion import Front
from botorch_ehvi3d.criteria.fidelity_scoring import RunFacts
from botorch_ehvi3d.criteria.scorer import Scorer
from botorch_ehvi3d.geometry.boxes import MAX_BOXES
from botorch_ehvi3d.geometry.ranges import or_magnitude

Cost = Model | InverseCostWeightedUtility | Callable[[Tensor], Tensor]

# A run within this share of a fidelity's range from its target is real.
_ROUNDING = 1e-6
# From within this share, an ascent is led to the target.
_APPROACH = 0.05
# The noise of a reading is averaged over so many points.
_ROWS_FOR_NOISE = 16


@methods_on_cpu
class LogMultiFidelityEHVI(HypervolumeAcquisition[Scorer]):
    """The log of what a run is worth for its cost, at any fidelity.

    A run at the target fidelities is real, and is worth its EHVI. Any other cannot join
    the front. With f the real outputs at its setting and y its readings, it is worth

        EHVI(mean f, |cov(f, y)| / sd(y)) - EHVI(mean f, 0),

    which is what the improvement of f's posterior mean is expected to gain by y. The
    front is that of the real runs, drawn from the posterior as in `LogNEHVI`. The
    chance of feasibility is a factor on either worth, and to learn about it is worth
    nothing.

    So that an ascent along a continuous fidelity finds the target, a run within 5% of
    the range from it has at least a share of the real run's value.

    Example:
        >>> model = SingleTaskMultiFidelityGP(train_X, train_Y, data_fidelities=[2])
        >>> acqf = LogMultiFidelityEHVI(
        ...     model,
        ...     ref_point=[0.0, 0.0],
        ...     X_baseline=train_X,
        ...     target_fidelities={2: 1.0},
        ...     cost=AffineFidelityCostModel({2: 1.0}, fixed_cost=0.1),
        ... )
        >>> values = acqf(X)  # batch x 1 x d -> batch
    """

    X_baseline: Tensor
    _log = True

    def __init__(
        self,
        model: Model,
        ref_point: ArrayLike,
        *,
        X_baseline: ArrayLike,
        target_fidelities: Mapping[int, float],
        cost: Cost,
        maximize: Maximize = True,
        X_pending: ArrayLike | None = None,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        targets: TargetValues | None = None,
        num_samples: int | None = None,
        seed: int = 0,
        fast_posterior: bool = True,
        max_boxes: int = MAX_BOXES,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            model: One with independent Gaussian outputs, whose inputs include the
                fidelities.
            X_baseline: `n x d` points that have been evaluated, at any fidelities.
            target_fidelities: `{column: value}` of a real run.
            cost: A BoTorch cost model, or a function from `n x 1 x d` points to their
                `n` positive costs.
            X_pending: `p x d` runs that are under way. Real ones join the front, and
                cheap ones count as read.

        The other arguments are those of `LogNEHVI`.
        """
        self._refuse(kwargs)
        names = getattr(model, "input_names", ())
        X_baseline = as_table(X_baseline, "X_baseline", names)
        shape = as_float(X_baseline, "X_baseline").shape
        super().__init__(
            model,
            ref_point,
            None,
            maximize,
            objective_indices,
            constraints,
            fast_posterior,
            targets,
            shape[-1] if shape else None,
        )
        if not callable(cost):
            raise TypeError(
                f"`cost` is {cost!r}. Pass a cost model, such as "
                "`AffineFidelityCostModel`, or a function of the points."
            )
        if not isinstance(target_fidelities, Mapping) or not target_fidelities:
            raise ValueError(
                f"`target_fidelities` is {target_fidelities!r}. Pass {{column: value}}."
            )
        self.cost = cost
        self.target_fidelities = dict(target_fidelities)
        self._criterion = self._checked_criterion(num_samples, seed, max_boxes)
        self.register_buffer("X_baseline", self.as_points(X_baseline, "X_baseline"))
        self.set_X_pending(X_pending)

    def _watched(self) -> list[Any]:
        targets = chain.from_iterable(self.target_fidelities.items())
        return [*super()._watched(), self.cost, *targets]

    def _current_front(self) -> Front:
        ref_point = self._maximized_ref_point()
        baseline = self.as_points(self.X_baseline, "X_baseline")
        is_real = self._target().realness(baseline) == 1
        known = ref_point.new_empty(0, len(ref_point))
        return Front(ref_point, known, baseline[is_real])

    def _make_scorer(self, builder: ScorerBuilder) -> Scorer:
        return self._scorer_with_pending(builder, self._pending_points())

    def _scorer_with_pending(
        self, builder: ScorerBuilder, pending: Tensor | None
    ) -> Scorer:
        pending = builder.examples[:0] if pending is None else pending
        if not builder.is_exact or builder.belief.num_batch_dims or pending.ndim > 2:
            raise UnsupportedError(
                "`LogMultiFidelityEHVI` needs independent Gaussian outputs, and no "
                "batch of models or of `X_pending`. Give each output a GP of its own."
            )
        facts = self._keep("facts", builder, [], lambda: self._run_facts(builder))
        return builder.by_fidelity(facts, pending)

    def _score(self, scorer: Scorer, X: Tensor) -> Tensor:
        """A batch has the sum over its runs, each with the earlier ones pending."""
        if X.shape[-2] == 1:
            return super()._score(scorer, X)
        if X.requires_grad or X.shape[:-2].numel() > 1:
            raise UnsupportedError(
                "`LogMultiFidelityEHVI` chooses a batch one run at a time. Pass "
                "`sequential=True` to `optimize_acqf`, or use `optimize_acqf_mixed`."
            )
        runs = X.reshape(X.shape[-2:])
        pending = self._pending_points()
        pending = runs[:0] if pending is None else pending.to(runs)
        logs = []
        for i, run in enumerate(runs):
            with constant():
                earlier = torch.cat([pending, runs[:i]])
                scorer = self._scorer_with_pending(self.current_builder(), earlier)
            logs.append(super()._score(scorer, run.view(1, 1, -1)))
        return torch.cat(logs).logsumexp(0).view(X.shape[:-2])

    def _target(self) -> "_Target":
        known = self._belief().train_X
        baseline = self.as_points(self.X_baseline, "X_baseline")
        return _Target(self.target_fidelities, baseline if known is None else known)

    def _run_facts(self, builder: ScorerBuilder) -> RunFacts:
        target = self._target()
        X = builder.examples
        for runs in X, target.to_real(X):
            _check_costs(self._costs(runs))
        # Levels may differ in their noise, and only that of cheap readings counts.
        is_cheap = target.realness(X) < 1
        X = X[is_cheap] if is_cheap.any() else X
        general = builder.belief.general
        assert general is not None
        noise = general.noise(X[-_ROWS_FOR_NOISE:])
        return RunFacts(target.to_real, target.realness, self._log_cost, noise=noise)

    def _log_cost(self, X: Tensor) -> Tensor:
        costs = self._costs(X)
        if costs.is_cpu and not torch._C._are_functorch_transforms_active():
            _check_costs(costs[X.isfinite().all(1)])
        return costs.log()

    def _costs(self, X: Tensor) -> Tensor:
        batches = X.unsqueeze(1)
        with users_device():
            costs = _ask_for_costs(self.cost, batches)
        if costs.numel() != len(X):
            raise ValueError(
                f"`cost` gives the shape {tuple(costs.shape)} for points of shape "
                f"{tuple(batches.shape)}. Return one cost for each point."
            )
        return costs.flatten().to(X)


class _Target:
    """The fidelities of a real run, in a model that has data at `n x d` points."""

    def __init__(self, fidelities: Mapping[int, float], X: Tensor) -> None:
        d = X.shape[1]
        self._columns = as_indices(list(fidelities), d, "target_fidelities", "columns")
        values = as_float(list(fidelities.values()), "target_fidelities")
        if values.ndim != 1 or not values.isfinite().all():
            raise ValueError(
                f"`target_fidelities` is {fidelities!r}. Pass a finite number for each."
            )
        self._values = values.cpu().double()
        seen = torch.cat([X[:, self._columns].cpu().double(), self._values[None]])
        self._ranges = or_magnitude(seen.amax(0) - seen.amin(0), self._values)
        self._is_fidelity = torch.isin(torch.arange(d), torch.tensor(self._columns))
        self._point = self._values.new_zeros(d)
        self._point[self._columns] = self._values
        # A fidelity that the data have twice is a level, and no step of an ascent.
        distances, counts = self._distance(X).unique(return_counts=True)
        levels = distances[(counts > 1) & (distances > _ROUNDING)]
        self._approach = min([_APPROACH, *levels.tolist()])

    def to_real(self, X: Tensor) -> Tensor:
        return kept(self._point, X).where(kept(self._is_fidelity, X), X)

    def realness(self, X: Tensor) -> Tensor:
        distance = self._distance(X)
        shares = (1 - distance / self._approach).clamp_min(0.0)
        return shares.where(distance > _ROUNDING, 1.0)

    def _distance(self, X: Tensor) -> Tensor:
        gaps = (columns_of(X, self._columns) - kept(self._values, X)).abs()
        return (gaps / kept(self._ranges, X)).amax(1)


def _ask_for_costs(cost: Any, X: Tensor) -> Tensor:
    if isinstance(cost, InverseCostWeightedUtility):
        return cost.cost_objective(_ask_for_costs(cost.cost_model, X))
    if isinstance(cost, Model):
        posterior: Any = cost.posterior(X)
        return posterior.mean
    return torch.as_tensor(cost(X))


def _check_costs(costs: Tensor) -> None:
    is_valid = (costs > 0) & costs.isfinite()
    if not is_valid.all():
        raise ValueError(
            f"`cost` gives {float(costs[~is_valid][0]):g} for a run. Costs must be "
            "positive and finite, so add a fixed cost."
        )
