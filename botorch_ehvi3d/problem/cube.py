"""The unit cube in which searches work, with one coordinate per input.

A log-scaled input is uniform in it, and a category is its rank. Models see `features`.
"""

import copy
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.ranges import or_magnitude
from botorch_ehvi3d.geometry.rows import distinct_rows, is_near, near_pairs
from botorch_ehvi3d.problem.conditions import Conditions
from botorch_ehvi3d.problem.inputs import Discrete, Input, Listed
from botorch_ehvi3d.problem.ladder import Ladder

# A point nearer than this to a known one, and on no other step, would be a repeat.
MIN_CLEARANCE = 1e-5


class Inputs(NamedTuple):
    """The model's columns: the ordered inputs, one per category, and then properties.

    Attributes:
        stepped: The ordered inputs that take only some values.
        num_categories: That of each factor, which is an input without an order.
        num_properties: The columns of each factor that has any. They hold a unit
            vector, and only a term of their own reads them.
    """

    num_ordered: int
    stepped: Sequence[int] = ()
    num_categories: Sequence[int] = ()
    num_properties: Sequence[int] = ()

    @property
    def size(self) -> int:
        return self.num_ordered + len(self.num_categories)

    @property
    def owners(self) -> NDArray:
        """The input that each column belongs to, up to the properties."""
        sizes = [1] * self.num_ordered + list(self.num_categories)
        return np.repeat(np.arange(self.size), sizes)

    @property
    def effects(self) -> list[slice]:
        """The columns of each main effect, whose kernel is their inner product."""
        sizes = self.num_ordered, *self.num_categories, *self.num_properties
        return [slice(*ends) for ends in pairwise(accumulate(sizes))]

    @property
    def num_columns(self) -> int:
        return len(self.owners) + sum(self.num_properties)


class Cube:
    """All tensors are float64 on the CPU.

    Attributes:
        discrete: The inputs that have steps or categories, by their columns.
        factors: Those of them that have no order.
        pinned: The value of each column that the search must leave alone.
        ladder: The levels of any `Fidelity`, which is one of the `factors`.
        model_inputs: What the columns of `features` are.
    """

    def __init__(self, named: Mapping[str, Input]) -> None:
        inputs = list(named.values())
        self.conditions = Conditions(named)
        self.inputs = inputs
        self.d = len(inputs)
        self.box = torch.tensor(
            [[x.low, x.high] for x in inputs], dtype=torch.float64
        ).T
        self.discrete = {j: x for j, x in enumerate(inputs) if isinstance(x, Discrete)}
        self.factors = {
            j: x
            for j, x in enumerate(inputs)
            if isinstance(x, Listed) and not x.is_ordered
        }
        self.log_dims = [j for j, x in enumerate(inputs) if x.log]
        self.pinned = {j: x.low for j, x in enumerate(inputs) if x.low == x.high}
        # To the model, being idle is one more category.
        counts = {j: len(x.known) + bool(x.condition) for j, x in self.factors.items()}
        self.ladder = Ladder(named)
        self._wide = {
            j: count
            for j, count in counts.items()
            if count > 2 or j == self.ladder.column
        }
        self._embeddings = {
            j: _with_idle_row(self.factors[j].embedding)
            for j in self._wide
            if self.factors[j].embedding.size
        }
        self.narrow = [j for j in range(self.d) if j not in self._wide]
        stepped = self.discrete.keys() - self.factors.keys()
        self.model_inputs = Inputs(
            len(self.narrow),
            [i for i, j in enumerate(self.narrow) if j in stepped],
            list(self._wide.values()),
            [x.shape[1] for x in self._embeddings.values()],
        )
        ends = self._logged(self.box)
        # A fixed input sits at the centre, in case other values of it are told.
        half = or_magnitude(ends[1] - ends[0], ends[0]) * (ends[0] == ends[1])
        self._ends = ends + torch.stack([-half, half])
        self.gaps = self.box.new_tensor([x.least_gap for x in inputs])
        steps = self.gaps / self.scales(self.box[1:])[0]
        self._stretch = (4 * MIN_CLEARANCE / steps.where(steps > 0, 1.0)).clamp_min(1.0)

    @property
    def level_factor(self) -> int:
        """The place of the `Fidelity` among the factors of the `model_inputs`."""
        return list(self._wide).index(self.ladder.column)  # type: ignore[arg-type]

    def by_level(self) -> dict[int, Self]:
        """For each rung that may be proposed, the cube with that level fixed."""
        parts = {}
        for rung, level in enumerate(self.ladder):
            part = self.fixing(level.by_column)
            if level.cost and part.pinned.items() >= self.pinned.items():
                parts[rung] = part
        return parts

    def at_real_level(self, unit_X: Tensor) -> Tensor:
        ladder = self.ladder
        if ladder.column is None:
            return unit_X
        real = ladder.real.place / (len(ladder) - 1)
        return unit_X.index_fill(1, torch.tensor([ladder.column]), real)

    def fixing(self, values: Mapping[int, float]) -> Self:
        twin = copy.copy(self)
        twin.pinned = {**self.pinned, **values}
        return twin

    def to_unit(self, X: Tensor) -> Tensor:
        unit_X = (self._logged(X) - self._ends[0]) / (self._ends[1] - self._ends[0])
        for j, one in self.factors.items():
            places = one.place(X[:, j].detach().numpy())
            unit_X[:, j] = torch.from_numpy(places / max(len(one.known) - 1, 1))
        return unit_X

    def relaxed(self, unit_X: Tensor) -> Tensor:
        """The user's units, differentiably: discrete inputs may lie between levels."""
        X = torch.lerp(self._ends[0], self._ends[1], unit_X)
        if self.log_dims:
            X = X.index_copy(1, torch.tensor(self.log_dims), X[:, self.log_dims].exp())
        for j, one in self.factors.items():
            X[:, j] = torch.from_numpy(one.known[self._places(unit_X, j)])
        return X

    def from_unit(self, unit_X: Tensor) -> Tensor:
        """The user's units, with levels and pinned values to the last digit."""
        X = self.relaxed(unit_X.detach()).clamp(*self.box)
        columns = X.numpy().T
        for j, one in self.discrete.items():
            columns[j] = one.nearest(columns[j])
        for j, value in self.pinned.items():
            columns[j] = value
        return torch.from_numpy(self.conditions.at_rest(X.numpy()))

    def at_rest(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """With the inputs that do not count at their one value, and which those are."""
        if not self.conditions:
            return unit_X, torch.zeros(1, self.d, dtype=torch.bool)
        X = self.relaxed(unit_X.detach()).numpy()
        is_idle = torch.from_numpy(self.conditions.idle(X, between_steps=True))
        resting = self.box.new_tensor([[x.resting_value for x in self.inputs]])
        return self.to_unit(resting).where(is_idle, unit_X), is_idle

    def scales(self, X: Tensor) -> Tensor:
        """How far each entry of `X` moves per unit of the cube."""
        scales = (self._ends[1] - self._ends[0]).repeat(len(X), 1)
        scales[:, self.log_dims] *= X[:, self.log_dims]
        return scales

    def features(self, unit_X: Tensor) -> Tensor:
        """The unit cube with one column per category, and then their properties."""
        unit_X, is_idle = self.at_rest(unit_X)
        if not self._wide:
            return unit_X
        places = {
            j: np.where(is_idle[:, j].numpy(), count - 1, self._places(unit_X, j))
            for j, count in self._wide.items()
        }
        marks = [places[j][:, None] == np.arange(n) for j, n in self._wide.items()]
        marks += [table[places[j]] for j, table in self._embeddings.items()]
        columns = torch.from_numpy(np.concatenate(marks, 1, dtype=np.float64))
        return torch.cat([unit_X[:, self.narrow], columns], 1)

    def movable(self, *, discrete: bool) -> Tensor:
        """The columns that a gradient step may change, with or without `discrete`."""
        still = {*self.pinned, *(self.factors if discrete else self.discrete)}
        return torch.tensor([j not in still for j in range(self.d)])

    def allowed_value(self, j: int, number: float) -> float | None:
        """The value of column `j` that `number` is to within rounding, if any."""
        nearest = self.inputs[j].nearest(np.array([number]))
        if not abs(nearest - number) <= self.inputs[j].slack(nearest):
            return None
        return float(nearest[0]) if j in self.discrete else number

    def check(self, X: Tensor, name: str) -> None:
        """Refuse points that have no place in the unit cube."""
        for j, one in self.factors.items():
            x = X[:, j].numpy()
            if len(odd := x[abs(x - one.known[one.place(x)]) > one.slack(x)]):
                raise ValueError(
                    f"`{name}` has {odd[0]:.12g} in column {j}, which is no category. "
                    f"Use one of {one.known.tolist()}."
                )
        if (X[:, self.log_dims] <= 0).any():
            raise ValueError(
                f"`{name}` is 0 or less in one of the `log_dims` {self.log_dims}. "
                "Pass positive values in the input's own units."
            )

    def is_known(self, unit_X: Tensor, known: Tensor) -> Tensor:
        return is_near(unit_X * self._stretch, known * self._stretch, MIN_CLEARANCE)

    def new_points(self, unit_X: Tensor, known: Tensor) -> Tensor:
        """The rows that repeat neither a `known` point nor an earlier row."""
        unit_X = unit_X[~self.is_known(unit_X, known)]
        unit_X = unit_X[distinct_rows(unit_X, unit_X[:0])]
        apart = unit_X * self._stretch
        later, earlier = near_pairs(apart, apart, MIN_CLEARANCE).T
        return unit_X[np.setdiff1d(np.arange(len(unit_X)), later[later > earlier])]

    def _places(self, unit_X: Tensor, j: int) -> np.ndarray:
        last = len(self.factors[j].known) - 1
        return (unit_X[:, j].detach().numpy() * last).round().clip(0, last).astype(int)

    def _logged(self, X: Tensor) -> Tensor:
        X = X.clone()
        if self.log_dims:
            X[:, self.log_dims] = X[:, self.log_dims].clamp_min(1e-300).log()
        return X


def _with_idle_row(embedding: np.ndarray) -> np.ndarray:
    """An idle input has the properties of an average category."""
    return np.vstack([embedding, np.eye(embedding.shape[1])[-1]])
