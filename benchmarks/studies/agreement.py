"""Our Monte Carlo classes beside BoTorch's own, on random arguments."""

import warnings
from collections import Counter
from collections.abc import Iterator
from statistics import fmean
from typing import Any

import moocore
import torch
from botorch.acquisition import multi_objective
from botorch.exceptions import UnsupportedError
from botorch.posteriors import PosteriorList
from botorch.sampling.get_sampler import get_sampler
from botorch.utils.objective import (
    compute_feasibility_indicator,
    compute_smoothed_feasibility_indicator,
)
from torch import Tensor

import botorch_ehvi3d
from benchmarks.random_setups import Setup, draw_setup
from benchmarks.runner import Run
from benchmarks.tables import table

# Both sides repeat their draws until the means agree, up to this many times.
_NUM_SAMPLES = 2048
_MAX_REPEATS = 12
# Shares of a candidate's own value, and of the best candidate's.
_RELATIVE = 0.02
_OF_THE_BEST = 0.005
# Gains are of the order of 0.1.
_NO_GAIN = 1e-3
# BoTorch's smoothing and its default `eta` are taken to their limit, which ours is.
_SHARP = 1e-7


def compare(seed: int) -> tuple[str, str]:
    """What came of that seed's set-up, and a description of it."""
    warnings.simplefilter("ignore")
    setup = draw_setup(seed)
    words = ", ".join([setup.name, *setup.words])
    their_runs = []
    our_runs = []
    for repeat in range(1, _MAX_REPEATS + 1):
        try:
            their_runs.append(_botorchs_values(setup, repeat))
        except Exception as error:
            return "BoTorch fails", f"{words}: {error!r}"
        try:
            acqf = _build(botorch_ehvi3d, setup, setup.arguments, repeat)
            our_runs.append(_values(acqf, setup.candidates))
        except (UnsupportedError, ValueError) as error:
            return "refused", f"{words}: {error}"
        theirs = torch.stack(their_runs)
        ours = torch.stack(our_runs)
        if max(theirs.max(), ours.max()) < _NO_GAIN:
            return "both find no gain", words
        if _agree(ours, theirs):
            return f"agree, {'exact' if acqf.is_exact else 'sampled'}", words
    words += f": {ours.mean(0).numpy().round(4)} for {theirs.mean(0).numpy().round(4)}"
    defined = torch.stack([_by_definition(setup) for _ in range(_MAX_REPEATS)])
    if _agree(ours, defined) and not _agree(theirs, defined):
        return "only ours agrees with plain draws", words
    return "differ", words


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    """The means of `r x b` runs. At the last, three standard errors count too."""
    target = theirs.mean(0)
    tolerance = _RELATIVE * target + _OF_THE_BEST * target.max()
    if len(ours) == _MAX_REPEATS:
        tolerance += 3 * ((ours.var(0) + theirs.var(0)) / len(ours)).sqrt()
    return bool(((ours.mean(0) - target).abs() <= tolerance).all())


def _botorchs_values(setup: Setup, seed: int) -> Tensor:
    """One batch at a time, for which it keeps an ensemble's members apart."""
    arguments = dict(setup.arguments)
    if "eta" in arguments:
        arguments["eta"] = _sharpened(arguments["eta"])
    if "Log" in setup.name:
        arguments |= {"tau_relu": _SHARP, "tau_max": _SHARP}
    if "Noisy" in setup.name:
        arguments["cache_root"] = False
    pending = setup.later_pending
    acqf = _build(multi_objective, setup, arguments, seed)
    values = []
    for i, batch in enumerate(setup.candidates):
        if pending is not None and pending.ndim > 2:
            acqf.set_X_pending(pending[i])
        values.append(_values(acqf, batch.unsqueeze(0)))
    return torch.cat(values)


@torch.no_grad()
def _by_definition(setup: Setup) -> Tensor:
    """The mean gain of joint draws, in which a weight is a chance of being feasible."""
    given = setup.arguments
    nothing = setup.candidates[0, :0]
    first = given.get("X_pending", nothing)
    pending = first if setup.later_pending is None else setup.later_pending
    is_cached = "X_baseline" in given and given.get("cache_pending", True)
    is_cached = is_cached and pending.shape[-2] > given.get("max_iep", 0)
    baseline = given.get("X_baseline", nothing)
    ref_point = baseline.new_tensor(given["ref_point"])
    known = (
        given["partitioning"].pareto_Y if "partitioning" in given else ref_point[None]
    )

    values = []
    pendings = pending.expand(len(setup.candidates), -1, -1)
    for batch, own in zip(setup.candidates, pendings, strict=True):
        anchors = torch.cat([baseline, own]) if is_cached else baseline
        batch = batch if is_cached else torch.cat([batch, own])
        posterior = given["model"].posterior(torch.cat([anchors, batch]))
        draws = posterior.rsample(torch.Size([_NUM_SAMPLES])).flatten(end_dim=-3)
        rows = draws.shape[1] // (len(anchors) + len(batch))
        old, new = draws.tensor_split([rows * len(anchors)], 1)
        parts = [known.expand(len(draws), -1, -1)]
        if len(anchors):
            parts.append(_feasible_objectives(given, old, anchors, is_weighted=False))
        parts.append(_feasible_objectives(given, new, batch, is_weighted=True))
        Y = torch.cat(parts, 1).maximum(ref_point)
        num_new = len(batch)
        if is_cached and not given.get("incremental_nehvi", True):
            num_new += len(own) - len(first)
        values.append(_volume(Y, ref_point) - _volume(Y[:, :-num_new], ref_point))
    return baseline.new_tensor(values)


def _feasible_objectives(
    given: dict[str, Any], draws: Tensor, X: Tensor, is_weighted: bool
) -> Tensor:
    draws = draws.clone()
    Y = given["objective"](draws, X=X)
    if not (constraints := given.get("constraints")):
        return Y
    if is_weighted:
        chances = compute_smoothed_feasibility_indicator(
            constraints, draws, _sharpened(given["eta"]), fat=given["fat"]
        )
        is_feasible = torch.rand_like(chances) < chances
    else:
        is_feasible = compute_feasibility_indicator(constraints, draws)
    return Y.where(is_feasible.unsqueeze(-1), -torch.inf)


def _volume(Y: Tensor, ref_point: Tensor) -> float:
    ref = ref_point.numpy()
    return fmean(moocore.hypervolume(x, ref=ref, maximise=True) for x in Y.numpy())


def _sharpened(eta: Tensor | float) -> Tensor:
    etas = torch.as_tensor(eta).view(-1)
    return etas.masked_fill(etas == 1e-3, _SHARP)


def _build(module: Any, setup: Setup, arguments: dict[str, Any], seed: int) -> Any:
    posterior = arguments["model"].posterior(setup.candidates[0])
    shape = torch.Size([_NUM_SAMPLES])
    sampler = get_sampler(posterior, shape, seed=seed)
    if isinstance(posterior, PosteriorList):
        # Given one seed, BoTorch would draw independent outputs in step.
        samplers: Any = sampler.samplers
        for i, one in enumerate(samplers):
            one.seed = len(samplers) * seed + i
    acqf = getattr(module, setup.name)(sampler=sampler, **arguments)
    if setup.later_pending is not None:
        acqf.set_X_pending(setup.later_pending)
    return acqf


@torch.no_grad()
def _values(acqf: Any, X: Tensor) -> Tensor:
    values = acqf(X)
    return values.exp() if acqf._log else values


def report(run: Run) -> Iterator[str]:
    results = run.study(compare, [(seed,) for seed in range(800 if run.full else 50)])
    counts = Counter(verdict for verdict, _ in results.values())
    yield table(["result", "set-ups"], sorted(counts.items()))
    odd = [
        (seed, verdict, words)
        for (seed,), (verdict, words) in results.items()
        if not verdict.startswith(("agree", "both"))
    ]
    yield table(["seed", "result", "set-up"], odd)
