"""The trials, with all else from which the next proposal follows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial


@dataclass
class History:
    """What a checkpoint holds.

    Attributes:
        observed: The context: today's value of each input that is not chosen.
        num_asks: Calls of `ask` so far; it keys the next call's random numbers.
        num_designed: Points of the initial design that have been handed out.
        hyperparameters: Those of the last built-in fit, to start the next from.
        num_fitted: The number of results in that fit.
        first_results: The ids of the trials that set the reference point.
        input_names: What the tables of an `Optimizer` call its inputs, once one has
            had names; so are `output_names`.
        objective_names: The names that its `ref_point` and the like came with.
        seen: What each file held when it was last read or written. This and the
            following are not saved.
        foreign: The ids of the trials that another writer of the checkpoint has added.
        warned: The readings of whose discount the user knows.
    """

    trials: TrialTable
    settings: Settings
    observed: dict[str, Value] = field(default_factory=dict)
    num_asks: int = 0
    num_designed: int = 0
    hyperparameters: list[list[float]] | None = None
    num_fitted: int = 0
    first_results: list[str] = field(default_factory=list)
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    objective_names: list[str] = field(default_factory=list)
    seen: dict[Path, bytes] = field(default_factory=dict)
    foreign: set[str] = field(default_factory=set)
    warned: set[tuple] = field(default_factory=set)

    @property
    def problem(self) -> Problem:
        return self.trials.problem

    @property
    def context(self) -> dict[int, float]:
        """`observed` as the search takes it: a number for each of some columns."""
        return self.problem.by_column(self.observed)

    @property
    def view(self) -> dict[int, float]:
        """What results speak of: the `context`, at the real level of any fidelity."""
        return self.context | self.problem.space.ladder.real.by_column

    def cost_of(self, trials: Iterable[Trial]) -> Fraction:
        """Their total. Without a fidelity, that is their number."""
        return self.problem.space.ladder.total_cost(self.trials.inputs(trials))
