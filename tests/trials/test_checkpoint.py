import json
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
import torch
from botorch.models import SingleTaskGP
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Optimizer, Real
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import ROOT
from tests.processes import running


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def fresh(**options):
    return Optimizer(
        **{"bounds": UNIT_SQUARE, "num_objectives": 2, "seed": 0} | options
    )


def run_until_the_eleventh_hangs(pipe, path):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 11:
            pipe.send("busy")
            time.sleep(300)
        return two_hills(x)

    fresh().run(f, 16, q=4, checkpoint=path, progress=False)


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGINT])
def test_the_same_call_resumes_after_a_kill(path, signal_number):
    with running(run_until_the_eleventh_hangs, path) as (process, pipe):
        assert pipe.recv() == "busy"
        os.kill(process.pid, signal_number)
        process.join()
    assert len(Optimizer.load(path).X) == 10
    calls = []

    def f(x):
        calls.append(x)
        return two_hills(x)

    resumed = fresh().run(f, 16, q=4, checkpoint=path, progress=False)
    assert len(calls) == 6
    unbroken = fresh().run(two_hills, 16, q=4, progress=False)
    torch.testing.assert_close(resumed.X, unbroken.X)


def test_a_result_that_arrives_after_an_interrupt_is_saved(path):
    optimizer, release = fresh(), threading.Event()
    X, both_running = optimizer.ask(2), threading.Barrier(2, timeout=30)

    def f(x):
        both_running.wait()
        if torch.equal(x, X[0]):
            raise KeyboardInterrupt
        release.wait(30)
        return two_hills(x)

    with ThreadPoolExecutor(2) as executor:
        with pytest.raises(KeyboardInterrupt):
            optimizer.run(f, 2, executor=executor, checkpoint=path, progress=False)
        release.set()
    assert torch.equal(Optimizer.load(path).X, X[1:])
    assert torch.equal(Optimizer.load(path).X_pending, X[:1])


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "aehvi", "maximize": [True, False], "seed": None},
        {"strategy": "ehvi", "noisy": True, "ref_point": [-1, -1]},
        {"objective_bounds": [[-torch.inf, -2], [0, torch.inf]]},
        {"num_objectives": 1, "constraints": {1: (-0.2, None)}},
        {"bounds": torch.tensor(UNIT_SQUARE)},
        {"model_factory": SingleTaskGP},
    ],
)
def test_a_loaded_optimiser_proposes_what_the_saved_one_would(path, options):
    optimizer = fresh(**options).run(two_hills, 8, q=2, progress=False)
    optimizer.tell(optimizer.ask(2)[0], [torch.inf, 0])
    optimizer.save(path)
    loaded = Optimizer.load(path, model_factory=options.get("model_factory"))
    for name in ("X", "Y", "X_pending", "X_failed", "pareto_X"):
        assert torch.equal(getattr(loaded, name), getattr(optimizer, name))
    assert loaded.errors == optimizer.errors
    assert torch.equal(loaded.ask(2), optimizer.ask(2))


@pytest.mark.usefixtures("short_searches")
def test_a_file_of_format_version_1_opens_whole():
    source = ROOT / "tests" / "released" / "checkpoint_v1.json"
    trials = json.loads(source.read_text())["state"]["trials"]
    optimizer = Optimizer.load(source)
    assert optimizer.Y.tolist() == [trial["y"] for trial in trials if trial["y"]]
    counts = map(len, (optimizer.X, optimizer.X_failed, optimizer.X_pending))
    assert list(counts) == [8, 1, 1]
    assert optimizer.ask().shape == (1, 2)


def test_a_run_without_a_seed_resumes_too(path):
    first = fresh(seed=None).run(two_hills, 3, checkpoint=path, progress=False)
    second = fresh(seed=None).run(two_hills, 5, checkpoint=path, progress=False)
    assert torch.equal(second.X[:3], first.X)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:200], "damaged"),
        (lambda data: data.replace(b'"y0": -', b'"y0": ', 1), "checksum"),
        (lambda data: data.replace(b'"version": 5', b'"version": 99'), "Upgrade"),
        (lambda data: b'{"name": "something else"}', "not a checkpoint"),
        (lambda data: pickle.dumps(print), "not a checkpoint"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_kept(path, damage, message):
    fresh().run(two_hills, 3, checkpoint=path, progress=False)
    data = damage(path.read_bytes())
    path.write_bytes(data)
    for action in (
        lambda: Optimizer.load(path),
        lambda: fresh().run(two_hills, 4, checkpoint=path),
        lambda: fresh().save(path),
    ):
        with pytest.raises(ValueError, match=message):
            action()
    assert path.read_bytes() == data


def test_another_optimisations_file_is_refused_and_kept(path):
    fresh().run(two_hills, 3, checkpoint=path, progress=False)
    data, diverged = path.read_bytes(), fresh()
    diverged.tell([0.5, 0.5], [1, 1])
    for other, message in (
        (fresh(maximize=False), "objectives is"),
        (fresh(bounds=[[0, 0], [1, 2]]), "inputs is"),
        (diverged, "results that the other lacks"),
    ):
        with pytest.raises(ValueError, match=message):
            other.run(two_hills, 4, checkpoint=path)
    with pytest.raises(ValueError, match="further along"):
        fresh().save(path)
    with pytest.raises(ValueError, match="without a `model_factory`"):
        Optimizer.load(path, model_factory=SingleTaskGP)
    assert path.read_bytes() == data
    diverged.save(path, overwrite=True)
    assert len(Optimizer.load(path).X) == 1


def test_a_failed_write_leaves_the_old_file_and_the_results(path, monkeypatch):
    optimizer = fresh().run(two_hills, 2, checkpoint=path, progress=False)
    data = path.read_bytes()

    def disk_full(descriptor):
        raise OSError("No space left on device")

    def f(x):
        monkeypatch.setattr(os, "fsync", disk_full)
        return two_hills(x)

    with pytest.raises(OSError, match="No space"):
        optimizer.run(f, 5, checkpoint=path, progress=False)
    assert len(optimizer.X) == 3
    assert len(Optimizer.load(path).X) == 2
    assert path.read_bytes() != data
    assert not list(path.parent.glob("*.tmp"))


def test_saving_keeps_permissions_and_links_and_flushes_the_folder(path, monkeypatch):
    optimizer, link, flushed = fresh(), path.with_name("link.json"), []
    optimizer.save(path)
    path.chmod(0o640)
    link.symlink_to(path)
    optimizer.ask()
    monkeypatch.setattr(os, "fsync", lambda fd: flushed.append(os.fstat(fd).st_ino))
    optimizer.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert len(Optimizer.load(path).X_pending) == 1
    assert flushed == [path.stat().st_ino, path.parent.stat().st_ino]


def save_and_hang(pipe, path, step):
    def hang(*_):
        pipe.send("writing")
        time.sleep(300)

    optimizer = Optimizer.load(path)
    optimizer.tell([0.5, 0.5], [1, 1])
    setattr(os, step, hang)
    optimizer.save(path)


@pytest.mark.parametrize("step", ["chown", "fsync", "replace"])
def test_a_writer_that_is_killed_holds_up_no_other(path, step, monkeypatch):
    optimizer = fresh().run(two_hills, 2, checkpoint=path, progress=False)
    with running(save_and_hang, path, step) as (_, pipe):
        assert pipe.recv() == "writing"
    assert torch.equal(Optimizer.load(path).X, optimizer.X)
    monkeypatch.setattr("botorch_ehvi3d.trials.files._SECONDS_FOR_THE_LOCK", 0)
    optimizer.run(two_hills, 3, checkpoint=path, progress=False)
    assert len(Optimizer.load(path).X) == 3
    assert not list(path.parent.glob("*.tmp"))


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_refusal_to_replace_the_file_is_tried_again(path, refusals, monkeypatch):
    optimizer = fresh().run(two_hills, 2, checkpoint=path, progress=False)
    attempts = []

    def replace(source, target, replace=os.replace):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    optimizer.ask()
    with pytest.raises(PermissionError) if refusals == 99 else nullcontext():
        optimizer.save(path)
    assert len(Optimizer.load(path).X_pending) == (refusals == 3)


def test_a_checkpoint_survives_a_tool_that_rewrites_its_numbers_and_keys(path):
    lots = [202401010000000001, 202401010000000002]
    inputs = {"x": Real(-0.0, 1), "lot": Choice(lots), "size": Choice([1.0, 2, False])}
    campaign = Campaign(inputs, {"y": "max"}, key="run", context={"x": 1.0})
    campaign.tell({"run": [1, "1.0"], "lot": lots, "size": [1.0, 2], "y": [1e22, 3]})
    campaign.tell({"run": 1, "x": -0.0})
    campaign.save(path)

    def as_a_tool_would(text):
        return int(float(text)) if float(text).is_integer() else float(text)

    document = json.loads(
        path.read_text(), parse_float=as_a_tool_would, parse_int=as_a_tool_would
    )
    path.write_text(json.dumps(document, indent=2, sort_keys=True))
    loaded = Campaign.load(path)
    assert_frame_equal(loaded.trials, campaign.trials, check_exact=True)
    assert list(map(repr, loaded.trials["size"])) == ["1.0", "2"]
    assert loaded.trials.lot.tolist() == lots
