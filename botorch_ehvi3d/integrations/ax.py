"""Use the acquisition classes from Ax.

Importing this module lets Ax build them when they are named as `botorch_acqf_class`,
and save and load experiments that use them.
"""

from typing import TYPE_CHECKING, Any

from botorch.acquisition import AcquisitionFunction

from botorch_ehvi3d._extras import require
from botorch_ehvi3d.criteria.classes.noisy_front import LogNEHVI
from botorch_ehvi3d.criteria.classes.observed_front import LogEHVI
from botorch_ehvi3d.integrations._constructors import CLASSES
from botorch_ehvi3d.integrations._default_gp import NewtonMLL

if TYPE_CHECKING:
    from ax.generation_strategy.generation_strategy import GenerationStrategy

__all__ = ["generation_strategy"]


def generation_strategy(
    acqf_class: type[AcquisitionFunction] = LogNEHVI,
    *,
    num_initial: int | None = None,
    seed: int | None = None,
    acqf_options: dict[str, Any] | None = None,
) -> "GenerationStrategy":
    """Ax's default strategy (centre, Sobol, then GPs) with one of our criteria.

    Args:
        acqf_class: `LogNEHVI` allows for noise, as Ax's own default does. `LogEHVI` is
            faster for exact metrics. Where four or more objectives need too many
            boxes, either gives way to `qLogPolarEHVI`, unless `max_boxes` is set.
        num_initial: Trials before the model takes over; by default Ax's choice.
        seed: Seeds the Sobol trials.
        acqf_options: Further keywords of `acqf_class`, such as `num_samples`.

    Example:
        >>> client.set_generation_strategy(generation_strategy())
    """
    from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct

    from botorch_ehvi3d.integrations._ax_acquisition import BoxesOrDirections
    from botorch_ehvi3d.integrations._ax_constraints import WholeConstraints

    if acqf_class not in CLASSES:
        raise ValueError(
            f"`acqf_class` is {acqf_class!r}. Pass a class of botorch_ehvi3d, such as "
            "`LogEHVI`."
        )
    choices = GenerationStrategyDispatchStruct(
        initialization_budget=num_initial, initialization_random_seed=seed
    )
    strategy = choose_generation_strategy(choices, botorch_acqf_class=acqf_class)
    # The Sobol trials check too, so that a refusal comes before the budget is spent.
    for node in strategy.nodes_by_name.values():
        for spec in node.generator_specs:
            usual = GENERATOR_KEY_TO_GENERATOR_SETUP[
                spec.generator_enum.value
            ].transforms
            spec.generator_kwargs["transforms"] = [WholeConstraints, *usual]
    spec = strategy.nodes_by_name["MBM"].generator_specs[0]
    spec.generator_kwargs["surrogate_spec"].model_configs[0].mll_class = NewtonMLL
    if acqf_class in (LogEHVI, LogNEHVI):
        spec.generator_kwargs["acquisition_class"] = BoxesOrDirections
    if acqf_options:
        spec.generator_kwargs["botorch_acqf_options"] = dict(acqf_options)
    return strategy


def _register() -> None:
    require("ax", extra="ax")
    from ax.storage.botorch_modular_registry import (
        register_acquisition,
        register_acquisition_function,
        register_mll,
    )
    from ax.storage.transform_registry import register_transform

    from botorch_ehvi3d.integrations._ax_acquisition import BoxesOrDirections
    from botorch_ehvi3d.integrations._ax_constraints import WholeConstraints

    register_transform(WholeConstraints)
    register_acquisition(BoxesOrDirections)
    register_mll(NewtonMLL)
    for acqf_class in CLASSES:
        register_acquisition_function(acqf_class)


_register()
