"""Refuses the outcome constraints that Ax would cut short."""

from typing import Any

from ax.adapter.transforms.base import Transform
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import ScalarizedOutcomeConstraint
from botorch.exceptions import UnsupportedError


class WholeConstraints(Transform):
    """Ax 1.3 hands on only the first metric of a text such as `"a + 2 * b <= 1"`.

    A transform is the last place where the others can be seen. Saved experiments hold
    this one's name.
    """

    def transform_experiment_data(self, experiment_data: Any) -> Any:
        """Ax has no default for this."""
        return experiment_data

    def transform_optimization_config(
        self, optimization_config: OptimizationConfig, *args: Any, **kwargs: Any
    ) -> OptimizationConfig:
        # An adapter keeps its first configuration when the experiment gets another.
        assert self.adapter is not None
        latest = self.adapter._experiment.optimization_config or optimization_config
        for constraint in (
            *optimization_config.outcome_constraints,
            *latest.outcome_constraints,
        ):
            is_kept_whole = isinstance(constraint, ScalarizedOutcomeConstraint)
            if len(constraint.metric_names) > 1 and not is_kept_whole:
                raise UnsupportedError(
                    f"The outcome constraint {constraint.expression!r} has several "
                    "metrics, of which Ax would apply only the first. Report their "
                    "sum as a metric of its own, and constrain that."
                )
        return optimization_config
