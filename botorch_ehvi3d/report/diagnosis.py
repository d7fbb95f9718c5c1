"""How far each output's model can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator

from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.levels import LevelGP
from botorch_ehvi3d.model.output import Findings
from botorch_ehvi3d.model.output_gp import OutputGP
from botorch_ehvi3d.model.results import modelled_trials
from botorch_ehvi3d.model.validation import LeftOut, cross_validate
from botorch_ehvi3d.report.calibration import REACH, half_width
from botorch_ehvi3d.report.figures import label, new_figure
from botorch_ehvi3d.trials.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_NUM_SAMPLES = 512
_MOST_BARS = 12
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
    findings: Findings

    def summary(self) -> dict[str, object]:
        y = self.measured[~self.is_glitch]
        low, predicted, high = self.band[:, ~self.is_glitch]
        error = float(np.sqrt(np.mean((y - predicted) ** 2)))
        return {
            "results": len(self.measured),
            "rmse": error,
            "r2": 1 - error**2 / y.var() if np.ptp(y) else np.nan,
            "coverage": np.mean((low <= y) & (y <= high)),
            "noisy": self.findings.is_noisy,
            "inputs": [name for name, x in self.importance.items() if x >= _MATTERS],
            "glitches": sorted(self.numbers[self.is_glitch].tolist()),
            "discounted": dict(sorted(self.findings.discounted().items())),
            "floor": np.nan if self.findings.floor is None else self.findings.floor,
            "ceiling": np.nan
            if self.findings.ceiling is None
            else self.findings.ceiling,
        }


@dataclass(repr=False)
class Diagnosis:
    """The result of `Campaign.diagnose`.

    Attributes:
        table: A row per output. Each setting is predicted from all others: `rmse` and
            `r2` measure the errors, and `coverage` is the share within the 95% band.
            `inputs` are those that matter, the most important first, and `glitches`
            the trials that look like faulty readings, which the figures leave out.
            `discounted` has the trials that the model does not take as told, with what
            it takes each for. `floor` and `ceiling` are the ends that it has inferred,
            and `noisy` says whether it takes the readings to have noise. With a
            `Fidelity`, all those are about real runs, and `agreement_<level>` is the
            correlation of the real readings with what that level gives there.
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
            y = check.measured
            low, predicted, high = check.band
            odd = check.is_glitch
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


def diagnose(history: History, model: Model) -> Diagnosis:
    import pandas

    importances = _importances(model)
    checks = dict[str, _Check]()
    trials = modelled_trials(history.trials)
    problem = history.problem
    numbers = np.array([t.number for t in trials])
    Y = history.trials.outputs(trials).numpy()
    X = history.trials.inputs(trials)
    unit_X = problem.space.to_unit(X)
    is_real = problem.space.ladder.is_real(X)
    for j, (name, gp) in enumerate(zip(problem.outputs, model.gps, strict=True)):
        band, is_glitch = _as_band(gp, cross_validate(gp, refit=model.is_noisy))
        found = gp.findings
        is_glitch &= not problem.definition.keeps_outliers
        glitches = [row for row in found.glitches if is_real[row]]
        rows = [*gp.rows, *glitches]
        if glitches:
            moments = model.predict_outputs(unit_X[glitches], noise=True)
            mean, std = (x[:, j].numpy() for x in moments)
            band = np.hstack([band, mean + np.outer([-REACH, 0, REACH], std)])
            is_glitch = np.append(is_glitch, np.ones(len(mean), dtype=bool))
        shares = zip(problem.inputs, importances[:, j].tolist(), strict=True)
        ranked = dict(sorted(shares, key=lambda pair: -pair[1]))
        found = found._replace(
            penalties=tuple(numbers[list(found.penalties)].tolist()),
            fillers=tuple(numbers[list(found.fillers)].tolist()),
            glitches=tuple(numbers[list(found.glitches)].tolist()),
        )
        measured = Y[:, j].copy()
        measured[gp.rows] = gp.y
        checks[name] = _Check(
            numbers[rows], measured[rows], band, is_glitch, ranked, found
        )
    table = pandas.DataFrame([one.summary() for one in checks.values()], list(checks))
    for rung, level in enumerate(problem.space.ladder.cheap):
        [name] = map(str, level.by_name.values())
        table[f"agreement_{name}"] = [_agreement(gp, rung) for gp in model.gps]
    return Diagnosis(table.rename_axis("output"), checks)


def _agreement(gp: OutputGP, rung: int) -> float:
    """The correlation of the real readings with a cheap level's, as predicted there."""
    assert isinstance(gp, LevelGP)
    for source, cheap in zip(gp.sources, gp.regressors.T, strict=True):
        # Any two points lie on a line.
        if source.rung == rung and len(cheap) > 2 and np.ptp(cheap) and np.ptp(gp.y):
            return np.corrcoef(cheap, gp.latents)[0, 1]
    return np.nan


def _as_band(gp: OutputGP, left_out: LeftOut) -> tuple[NDArray, NDArray]:
    """The `3 x n` lower ends, medians and upper ends, and which rows look faulty."""
    errors, variances = left_out
    scores = np.abs(errors) / np.sqrt(variances)
    # As `predict` would widen it, but by the errors of the other half of the rows.
    is_odd = np.lexsort([scores, gp.y]).argsort() % 2 == 1
    reach = np.where(
        is_odd, *(max(half_width(scores[x]), REACH) for x in (~is_odd, is_odd))
    )
    latent = gp.latents - errors + np.outer([-1, 0, 1], reach * np.sqrt(variances))
    values = gp.link(torch.from_numpy(gp.version.mean + gp.version.std * latent))
    # A glitch inflates the fitted variance, so the scale comes from the typical error.
    is_far = np.abs(errors) > np.subtract(*np.quantile(gp.targets, [0.9, 0.1]))
    return values.numpy(), is_far & (scores > _SUSPICIOUS * 1.48 * np.median(scores))


def _importances(model: Model) -> torch.Tensor:
    """`d x o` total Sobol indices of the posterior means, as shares of their sum."""
    space = model.problem.space
    generator = Generator().manual_seed(0)
    # Each input draws by its name, so that their order changes nothing.
    order = np.argsort(np.argsort(list(model.problem.inputs))).tolist()
    X = space.sample(_NUM_SAMPLES, generator, order)
    columns = model.problem.output_columns
    others = X.roll(1, 0)
    base = model.predict_mean(X)
    changes = []
    for j in range(space.d):
        moved = model.predict_mean(X.select_scatter(others[:, j], 1, j))
        changes.append((moved - base).square().mean(0))
    totals = torch.stack(changes)[:, columns]
    is_flat = torch.tensor([np.ptp(gp.y) == 0 for gp in model.gps])
    return (totals / totals.sum(0)).nan_to_num().masked_fill(is_flat, 0.0)
