"""How far each output's model can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator

from botorch_ehvi3d.fitting.output_gp import OutputGP
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.loop.report.figures import label, new_figure
from botorch_ehvi3d.loop.state.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_NUM_SAMPLES, _MOST_BARS = 512, 12
# An input matters if it has this share of the importance of all.
_MATTERS = 0.05
# A reading looks like a glitch if it is this number of deviations from what the others
# predict, and farther from that than most readings are from each other.
_SUSPICIOUS = 4.0


class _Check(NamedTuple):
    """One output's measured values, and what the other trials predict for each."""

    numbers: NDArray
    measured: NDArray
    band: NDArray
    is_glitch: NDArray
    importance: dict[str, float]

    def summary(self) -> dict[str, object]:
        y, (low, predicted, high) = (
            self.measured[~self.is_glitch],
            self.band[:, ~self.is_glitch],
        )
        error = float(np.sqrt(np.mean((y - predicted) ** 2)))
        return {
            "results": len(self.measured),
            "rmse": error,
            "r2": 1 - error**2 / y.var() if np.ptp(y) else np.nan,
            "coverage": np.mean((low <= y) & (y <= high)),
            "inputs": [name for name, x in self.importance.items() if x >= _MATTERS],
            "glitches": sorted(self.numbers[self.is_glitch].tolist()),
        }


@dataclass(repr=False)
class Diagnosis:
    """The result of `Campaign.diagnose`.

    Attributes:
        table: A row per output. Each result is predicted from all others: `rmse` and
            `r2` measure the errors, and `coverage` is the share within the 95% band.
            `inputs` are those that matter, the most important first, and `glitches`
            the trials that look like faulty readings, which the figures leave out.
    """

    table: "DataFrame"
    _checks: dict[str, _Check]

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format)

    @cached_property
    def figure(self) -> "Figure":
        """For each output, predicted against measured, and each input's importance."""
        figure = new_figure(10, 0.4 + 3 * len(self._checks))
        rows = figure.subplots(len(self._checks), 2, squeeze=False)
        for (left, right), (name, check) in zip(
            rows, self._checks.items(), strict=True
        ):
            y, (low, predicted, high), odd = check.measured, check.band, check.is_glitch
            left.vlines(y, low, high, color="lightsteelblue", lw=1, label="95% band")
            left.plot(y[~odd], predicted[~odd], "o", ms=4, color="tab:blue")
            left.plot(
                *[[y[~odd].min(), y[~odd].max()]] * 2, color="gray", lw=1, ls="--"
            )
            if odd.any():
                left.plot(y[odd], predicted[odd], "rx", label="glitch, with its trial")
            for i in np.flatnonzero(odd)[:_MOST_BARS]:
                left.annotate(
                    str(check.numbers[i]),
                    (y[i], predicted[i]),
                    (4, 4),
                    textcoords="offset points",
                )
            label(
                left.set_xlabel(f"{name}, measured"),
                left.set_ylabel("predicted from the other trials"),
            )
            left.legend(fontsize="small")
            shown = dict(list(check.importance.items())[:_MOST_BARS][::-1])
            right.barh(range(len(shown)), list(shown.values()), color="tab:blue")
            right.set_yticks(range(len(shown)), list(shown))
            right.set_xlim(0, 1)
            label(
                right.set_xlabel(f"share of the variation in {name}"),
                *right.get_yticklabels(),
            )
        return figure


def diagnose(history: History, surrogate: Surrogate) -> Diagnosis:
    import pandas

    importances, checks = _importances(surrogate), dict[str, _Check]()
    numbers = np.array([trial.number for trial in surrogate.trials])
    Y = history.outputs(surrogate.trials).numpy()
    unit_X = history.settings.space.to_unit(history.inputs(surrogate.trials))
    for j, (name, gp) in enumerate(
        zip(history.output_names, surrogate.gps, strict=True)
    ):
        band, is_glitch = _left_out(gp)
        rows = [*gp.rows, *gp.glitches]
        if gp.glitches:
            mean, std = (
                x[:, j].numpy()
                for x in surrogate.predict_outputs(
                    unit_X[list(gp.glitches)], noise=True
                )
            )
            band = np.hstack([band, mean + np.outer([-1.96, 0, 1.96], std)])
            is_glitch = np.append(is_glitch, np.ones(len(mean), dtype=bool))
        shares = zip(history.input_names, importances[:, j].tolist(), strict=True)
        ranked = dict(sorted(shares, key=lambda pair: -pair[1]))
        checks.setdefault(
            name, _Check(numbers[rows], Y[rows, j], band, is_glitch, ranked)
        )
    table = pandas.DataFrame([one.summary() for one in checks.values()], list(checks))
    return Diagnosis(table.rename_axis("output"), checks)


def _left_out(gp: OutputGP) -> tuple[NDArray, NDArray]:
    """The `3 x n` lower ends, medians and upper ends, and which rows look faulty."""
    errors, variances = gp.leave_one_out()
    latent = gp.targets - errors + np.outer([-1.96, 0, 1.96], np.sqrt(variances))
    values = gp.link(torch.from_numpy(gp.version.mean + gp.version.std * latent))
    # A glitch inflates the fitted variance, so the scale comes from the typical error.
    scores = np.abs(errors) / np.sqrt(variances)
    is_far = np.abs(errors) > np.subtract(*np.quantile(gp.targets, [0.9, 0.1]))
    return values.numpy(), is_far & (scores > _SUSPICIOUS * 1.48 * np.median(scores))


def _importances(surrogate: Surrogate) -> torch.Tensor:
    """`d x o` total Sobol indices of the posterior means, as shares of their sum."""
    space, generator = surrogate.settings.space, Generator().manual_seed(0)
    X = space.sample(_NUM_SAMPLES, generator)
    others, base, changes = X.roll(1, 0), surrogate.predict_mean(X), []
    for j in range(space.d):
        moved = surrogate.predict_mean(X.select_scatter(others[:, j], 1, j))
        changes.append((moved - base).square().mean(0))
    totals = torch.stack(changes)
    is_flat = torch.tensor(
        [np.ptp(gp.y) == 0 for gp in surrogate.gps + surrogate.success_gps]
    )
    return (totals / totals.sum(0)).nan_to_num().masked_fill(is_flat, 0.0)
