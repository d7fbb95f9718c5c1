"""How a problem is searched."""

import secrets
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Self

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.problem.problem import Problem

# From this number of inputs on, no affordable design covers the space, and it is better
# to start modelling after as many points.
_MANY_INPUTS = 10


@dataclass(frozen=True)
class Settings:
    """The last two fields are not saved. They say what a checkpoint may settle.

    Attributes:
        interface: The name of the class whose `load` opens its checkpoint.
    """

    seed: int
    num_initial: int
    strategy: str = "auto"
    surrogate_search: str = "vaea"
    custom_model: bool = False
    dtype: str = "float64"
    interface: str = "Optimizer"
    has_default_start: bool = field(default=False, compare=False)
    has_default_seed: bool = field(default=False, compare=False)

    @classmethod
    def checked(
        cls,
        problem: Problem,
        seed: Any,
        num_initial: Any,
        context: Collection[str] = (),
        **options: Any,
    ) -> Self:
        given = {*context, *problem.space.ladder.real.by_name}
        d = sum(
            x.low < x.high and name not in given for name, x in problem.inputs.items()
        )
        default = 2 * (d + 1) if d < _MANY_INPUTS else _MANY_INPUTS
        settings = cls(
            secrets.randbits(32) if seed is None else as_count(seed, "seed", 0),
            as_count(default if num_initial is None else num_initial, "num_initial", 0),
            has_default_start=num_initial is None,
            has_default_seed=seed is None,
            **options,
        )
        check_strategy(settings.strategy)
        _check_choice(settings.surrogate_search, "surrogate_search", ("vaea", "hype"))
        if problem.definition.is_truncated and (
            settings.strategy == "aehvi" or problem.definition.noisy
        ):
            raise ValueError(
                "`objective_bounds` needs the exact, noise-free criterion. Use "
                '`strategy="ehvi"` and `noisy=False`, or leave the bounds out.'
            )
        return settings


def check_strategy(strategy: str) -> None:
    _check_choice(strategy, "strategy", ("auto", "aehvi", "ehvi"))


def _check_choice(value: str, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Choose one of {choices}.")
