"""The model of an output that is measured at several levels of a fidelity.

It is autoregressive co-kriging: with t the Gaussian behind a level,

    t_level(x) = sum over cheaper levels of rho t_cheaper(x) + own(x).

The levels are fitted in turn, each as any output is, but with the cheaper levels'
predictions as regressors. So each has its own warp, noise and lengthscales, and rho may
come out negative, or 0 for a level that tells nothing. All readings then condition one
joint GP.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import solve
from torch import Tensor

from botorch_ehvi3d.model.output_gp import OutputGP
from botorch_ehvi3d.model.variant import Domain
from botorch_ehvi3d.posterior.factorized import GPTensors
from botorch_ehvi3d.posterior.fast import FastSolver, Part
from botorch_ehvi3d.posterior.kernels import Factor, Linear, Stationary, SumOfProducts


class Layout(NamedTuple):
    """Where the level stands among the columns of a domain.

    Attributes:
        factor: The fidelity's place among the domain's factors.
        places: For each rung, which of that factor's columns marks it.
    """

    domain: Domain
    factor: int
    places: Sequence[int]

    def column_of(self, rung: int) -> int:
        return self.level_columns.start + self.places[rung]

    @property
    def level_columns(self) -> slice:
        return self.domain.inputs.effects[self.factor]

    @property
    def setting_columns(self) -> Tensor:
        columns = np.arange(self.domain.inputs.num_columns)
        return torch.from_numpy(np.delete(columns, self.level_columns))

    def to_unit(self) -> tuple[Tensor, Tensor]:
        """The shift and the scale that centre the ordered columns in a unit cube."""
        lower, upper = self.domain.bounds
        # The columns of categories stay 0 where a point has another category.
        is_ordered = torch.arange(len(lower)) < self.domain.inputs.num_ordered
        return (lower + upper) / 2 * is_ordered, 1 / (upper - lower)

    def domain_after(self, sources: Sequence["LevelGP"]) -> Domain:
        """That of one level: the settings, and the prediction of each cheaper level.

        A prediction is fitted as a property is: by a linear term, whose weight has a
        normal prior of learnt width. A box of 0 to 1 leaves its values as they are.
        """
        domain = self.domain
        inputs = domain.inputs
        num_categories = list(inputs.num_categories)
        del num_categories[self.factor]
        columns = self.setting_columns
        predictions = [source.predictions for source in sources]
        unit_box = domain.bounds.new_tensor([[0.0], [1.0]]).expand(2, len(sources))
        return Domain(
            torch.column_stack([domain.X[:, columns], *predictions]),
            torch.cat([domain.bounds[:, columns], unit_box], 1),
            inputs._replace(
                num_categories=num_categories,
                num_properties=[*inputs.num_properties, *[1] * len(sources)],
            ),
        )


@dataclass(frozen=True)
class LevelGP(OutputGP):
    """The GP of one level, in the `domain_after` its `sources`.

    Attributes:
        rung: That of its level on the ladder.
        sources: The GPs of all cheaper levels that have values, the cheapest first.
    """

    layout: Layout = field(kw_only=True)
    rung: int = field(kw_only=True)
    sources: Sequence["LevelGP"] = field(kw_only=True)

    @property
    def points(self) -> Tensor:
        return self.layout.domain.X[self.rows]

    @property
    def regressors(self) -> NDArray:
        """The sources' predictions at its own rows, a column each."""
        X = self.variant.readings.X.numpy()
        return X[:, len(self.layout.setting_columns) :]

    @cached_property
    def rho(self) -> NDArray:
        """Each source's posterior weight: its prior variance times m' K^-1 t."""
        fit = self.fit
        effects = np.exp(fit.hyperparameters.log_effects[self._num_own_effects :])
        weights = solve(self.covariance(), self.targets - fit.constant, assume_a="pos")
        return fit.variance * effects * (weights @ self.regressors)

    @cached_property
    def predictions(self) -> Tensor:
        """The posterior mean of its t, at the settings of all results."""
        X = self.layout.domain.X.clone()
        X[:, self.layout.level_columns] = 0.0
        X[:, self.layout.column_of(self.rung)] = 1.0
        means = FastSolver([self.as_part()]).means(X)[:, 0]
        return (means - self.version.mean) / self.version.std

    def as_part(self) -> Part:
        """The joint GP of this level and its sources.

        With A the weights of the L levels' own parts in each level, and k_c their
        kernels, the covariance is

            k((x, l), (x', l')) = sum over c of A[l, c] A[l', c] k_c(x, x').

        The encoder puts row l of A in the place of the columns that mark level l, and a
        `Linear` kernel on column c multiplies k_c. At this level, the GP predicts the
        noise-free Gaussian. At a cheaper one it predicts the noisy reading, shifted and
        scaled to have this level's prior, as only its correlations count.
        """
        levels = [*self.sources, self]
        mixing = _mixing(levels)
        own_std = np.sqrt([level._own_variance for level in levels])
        white = [*(level._noise_variance.mean() for level in self.sources), 0.0]
        std = np.sqrt(np.square(mixing * own_std).sum(1) + white)
        constants = mixing @ [level.fit.constant for level in levels]
        own_trends = np.stack([level._own_trend() for level in levels])
        trends = np.tensordot(mixing, own_trends, 1)

        targets = []
        noise = []
        for i, level in enumerate(levels):
            targets.append(level._residuals(constants[i], trends[i]) / std[i])
            # The kernel's variance of 1 holds the level's mean noise already.
            extra = (level._noise_variance - white[i]) / std[i] ** 2
            noise.append(extra + level.variant.readings.least_noise)

        loadings = self._loading_matrix(levels, mixing * own_std / std[:, None])
        encoder = partial(torch.matmul, other=loadings)
        shift, scale = self.layout.to_unit()
        X = encoder(torch.cat([level.points for level in levels]))
        version = self.version
        tensors = GPTensors(
            shift=shift[None],
            scale=scale[None],
            inputs=(X - shift) * scale,
            prior_mean=shift.new_tensor([version.mean + version.std * constants[-1]]),
            slopes=torch.from_numpy(version.std * trends[-1]),
            prior_std=shift.new_tensor([version.std * std[-1]]),
            targets=torch.from_numpy(np.concatenate(targets)),
            noise=torch.from_numpy(np.concatenate(noise)),
        )
        kernel = SumOfProducts([term for x in levels for term in x._own_terms()])
        return Part(kernel, GPTensors(*(x[None] for x in tensors)), encoder)

    def _residuals(self, constant: float, trend: NDArray) -> NDArray:
        """Its readings' t, less a prior mean like that of `_own_trend`."""
        unit_X = self.layout.domain.unit_X[self.rows]
        return self.latents - constant - unit_X @ trend[:, 0] - unit_X**2 @ trend[:, 1]

    @property
    def _noise_variance(self) -> NDArray:
        return np.broadcast_to(self.noise * self.fit.variance, len(self.rows))

    @property
    def _num_own_effects(self) -> int:
        """The layout's effects but the level's. Those of the sources come after."""
        return len(self.layout.domain.inputs.effects) - 1

    @property
    def _own_effects(self) -> NDArray:
        return np.exp(self.fit.hyperparameters.log_effects[: self._num_own_effects])

    @property
    def _own_variance(self) -> float:
        return self.fit.variance * (1 + self._own_effects.sum())

    def _own_trend(self) -> NDArray:
        """The prior mean's factors on each column of the unit cube, and its square."""
        columns = self.layout.setting_columns
        factors = torch.stack([self.slopes(), self.curvatures()], 1)[: len(columns)]
        table = factors.new_zeros(self.layout.domain.inputs.num_columns, 2)
        return table.index_copy(0, columns, factors).numpy()

    def _own_terms(self) -> list[tuple[Tensor, list]]:
        """The correlation of its own part, times the two points' loadings on that."""
        inputs = self.variant.readings.domain.inputs
        columns = self.layout.setting_columns
        lengthscales = np.exp(self.fit.hyperparameters.log_lengthscales)[inputs.owners]
        stationary = Factor(
            Stationary(self.fit.family.smoothness),
            columns[: len(lengthscales)],
            torch.from_numpy(1 / lengthscales).view(1, 1, -1),
        )
        zeros = torch.zeros_like(self.layout.domain.bounds[0])
        own_column = zeros.clone()
        own_column[self.layout.column_of(self.rung)] = 1.0
        loadings = Linear(own_column)
        share = zeros.new_full((1, 1, 1), self.fit.variance / self._own_variance)
        terms: list[tuple[Tensor, list]] = [(share, [stationary, loadings])]
        if self._num_own_effects:
            weights = zeros.clone()
            for block, effect in zip(inputs.effects, self._own_effects, strict=False):
                weights[columns[block]] = effect
            terms.append((share, [Linear(weights), loadings]))
        return terms

    def _loading_matrix(self, levels: Sequence["LevelGP"], loadings: NDArray) -> Tensor:
        """Turns the mark of a point's level into its loadings on the levels' parts."""
        columns = self.layout.level_columns
        places = [self.layout.column_of(level.rung) for level in levels]
        matrix = np.eye(self.layout.domain.inputs.num_columns)
        matrix[columns, columns] = 0.0
        matrix[np.ix_(places, places)] = loadings
        return torch.from_numpy(matrix)


def with_findings_of_sources(gp: LevelGP) -> LevelGP:
    """The readings that any level's fit discounts count among those of `gp`."""
    findings = [level.findings for level in (*gp.sources, gp)]
    joined = gp.findings._replace(
        penalties=tuple(row for one in findings for row in one.penalties),
        fillers=tuple(row for one in findings for row in one.fillers),
        glitches=tuple(row for one in findings for row in one.glitches),
    )
    return replace(gp, findings=joined)


def _mixing(levels: Sequence[LevelGP]) -> NDArray:
    """Row l has the weights of all levels' own parts in level l."""
    mixing = np.eye(len(levels))
    for i, level in enumerate(levels):
        mixing[i] += level.rho @ mixing[:i]
    return mixing
