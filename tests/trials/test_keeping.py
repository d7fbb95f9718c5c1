"""Nothing told is lost to a file, a second writer, a thread or an interrupt."""

import math
import pickle
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Optimizer, Real
from tests.campaign.coating import INPUTS, fresh, measure, measured, started, unstamped
from tests.functions import UNIT_SQUARE
from tests.processes import CONTEXT, running

pytestmark = pytest.mark.usefixtures("short_searches")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.json"


def through_file(table, path):
    (table.to_csv if path.suffix == ".csv" else table.to_excel)(path, index=False)
    return path


@pytest.mark.parametrize("route", ["a.csv", "a.xlsx", "concat"])
def test_a_table_keeps_its_origin_and_its_standard_errors(route, path):
    old = started(4)
    old.tell({"trial": 1, "cost_sem": 0.1 + 0.2})
    old.save(path)
    old.forget(3)
    extra = measured(fresh(seed=9).ask()).drop(columns="trial")
    table = pd.concat([old.trials, extra], ignore_index=True)
    table.loc[0, "cost"] = 9
    new = fresh(
        trials=table
        if route == "concat"
        else through_file(table, path.with_name(route))
    )
    assert new.trials.trial.tolist() == [0, 1, 2, 4]
    assert new.trials.cost_sem[1] == pytest.approx(0.3)
    new.save(path)
    with pytest.raises(ValueError, match="left as it is"):
        fresh(trials=table[1:]).save(path)


def test_a_spreadsheets_rounding_changes_nothing(tmp_path):
    direct, rounded = started(), started()
    batch = measured(direct.ask(3)).assign(cost_sem=1 / 3)
    rounded.ask(3)
    direct.tell(batch)
    rounded.tell(batch.map(lambda x: float(f"{x:.14g}") if isinstance(x, float) else x))
    rounded.tell(
        through_file(rounded.trials.drop(columns="cost_sem"), tmp_path / "a.xlsx")
    )
    assert_frame_equal(rounded.predict(batch), direct.predict(batch), rtol=1e-4)
    assert_frame_equal(rounded.trials, direct.trials)


def test_a_growing_sheet_is_told_again_by_its_key(tmp_path, path):
    campaign = fresh(key="Run name")
    sheet = measured(campaign.ask(4)).drop(columns="trial")
    sheet["Run name"] = [7, "007", "B-2", 8]
    campaign.tell(sheet[:2])
    sheet.loc[0, "cost"] = 3
    sheet.loc[1, "resin"] = 0.5
    campaign.save(path)
    campaign = Campaign.load(path)
    campaign.tell(through_file(sheet[::-1], tmp_path / "a.csv"))
    campaign.tell({"Run name": 8.0, "cost": 4})
    trials = campaign.trials
    assert trials["Run name"].tolist() == [7, "007", "B-2", "8"]
    assert (trials.resin[1], trials.cost[0], trials.cost[3]) == (0.5, 3, 4)
    assert "Run name" in campaign.front()
    for table, message in (
        (sheet.assign(**{"Run name": "A"}), "row 0 of `table`, which names the same"),
        ({"trial": [0, 1], "Run name": "A"}, "'Run name'.*also in row 0"),
        ({"trial": 1, "Run name": 7}, "'Run name'.*that of trial 0"),
    ):
        with pytest.raises(ValueError, match=message):
            campaign.tell(table)
    assert_frame_equal(campaign.trials, trials)


def test_a_revision_keeps_the_columns_that_it_drops(path):
    old = started(constraints=["odour <= 1"], ref_point={"hardness": 0, "cost": 5})
    old.tell({"trial": 0, "odour_sem": 0.25})
    old.save(path)
    fewer = {name: one for name, one in INPUTS.items() if name != "catalyst"}
    old.revise(inputs=fewer, objectives={"cost": "min"}, constraints=None).save(path)
    new = Campaign.load(path)
    assert new.ref_point == {"cost": 5}
    back = new.revise(
        inputs=INPUTS,
        objectives={"hardness": "max", "cost": "min"},
        constraints="odour <= 1",
        ref_point=old.ref_point,
    )
    assert_frame_equal(back.trials, old.trials)
    with pytest.raises(TypeError, match="'input'"):
        old.revise(input=INPUTS)


def test_an_infinite_value_costs_the_trial_nothing_once_corrected(path):
    campaign = started(1)
    before = unstamped(campaign)
    campaign.tell({"trial": 0, "cost": math.inf})
    campaign.tell(campaign.trials.drop(columns="hardness"))
    campaign.save(path)
    campaign = Campaign.load(path)
    assert campaign.trials.status.item() == "failed"
    campaign.tell({"trial": 0, "cost": before.cost.item()})
    assert_frame_equal(unstamped(campaign), before)


def test_a_refused_writer_leaves_its_results_where_it_says(path):
    first = started(3)
    first.save(path)
    second = Campaign.load(path)
    first.tell({"trial": 0, "cost_sem": 0.1})
    first.save(path)
    with pytest.raises(ValueError, match="further along"):
        second.save(path)
    second.tell({"trial": 1, "cost": 9})
    with pytest.raises(ValueError, match="safe in") as caught:
        second.save(path)
    rescued = Campaign.load(re.search(r"safe in (\S+)\.", str(caught.value))[1])
    assert_frame_equal(rescued.trials, second.trials)
    assert_frame_equal(Campaign.load(path).trials, first.trials)


def test_a_run_takes_over_what_another_writer_saves(path):
    def f(x):
        other = Campaign.load(path)
        if len(other.trials) == 2:
            other.tell({**x, "resin": 0.5, "hardness": 99, "cost": 0})
            other.ask()
            other.save(path)
        return measure(x)

    campaign = fresh().run(f, 3, checkpoint=path, progress=False)
    assert campaign.trials.status.tolist() == [
        *["completed"] * 3,
        "pending",
        "completed",
    ]
    assert campaign.trials.hardness[2] == 99
    assert_frame_equal(Campaign.load(path).trials, campaign.trials)


def test_a_run_stops_if_its_file_gets_another_problem(path):
    def f(x):
        Campaign.load(path).revise(constraints=["heat <= 0.5"]).save(path)
        return measure(x)

    with pytest.raises(ValueError, match="safe in"):
        fresh().run(f, 3, checkpoint=path, progress=False)
    [rescue] = path.parent.glob("a.unsaved-*")
    assert Campaign.load(rescue).trials.status.tolist() == ["completed"]


def write(pipe, kind, path, start, first):
    """Sends the results that it gave to a run, which count up from `first`."""
    values = []

    def f(x):
        time.sleep(0.01) if values else start.wait(60)
        values.append(first + len(values))
        return {"y": values[-1]}

    options = {"seed": 0, "num_initial": 99}
    loop = Optimizer([[0], [1]], 1, **options)
    if kind is Campaign:
        loop = Campaign({"x": Real(0, 1)}, {"y": "max"}, **options)
    loop.run(f, 8, checkpoint=path, progress=False)
    pipe.send(values)


@pytest.mark.parametrize("kind", [Campaign, Optimizer])
def test_two_processes_lose_no_evaluation(kind, path):
    start = CONTEXT.Barrier(2)
    with (
        running(write, kind, path, start, 0) as (_, first),
        running(write, kind, path, start, 100) as (_, second),
    ):
        evaluated = first.recv() + second.recv()
    saved = kind.load(path)
    assert (
        sorted((saved.trials if kind is Campaign else saved.to_dataframe()).y.dropna())
        == evaluated
    )
    assert len(evaluated) == 16


def test_what_is_told_during_a_run_reaches_its_checkpoint(path):
    campaign = fresh()

    def f(x):
        campaign.tell({**x, "cost": 1, "cost_sem": 0.5})
        assert Campaign.load(path).trials.status.iloc[-1] == "partial"
        return measure(x) | {"cost": None}

    def stop(one):
        return len(one.trials) == 3 and not one.tell({"trial": 0, "hardness": 99})

    campaign.run(f, 9, checkpoint=path, progress=False, stop=stop)
    trials = Campaign.load(path).trials
    assert trials.status.tolist() == ["completed"] * 3
    assert (trials.hardness[0], trials.cost_sem[2]) == (99, 0.5)


def test_threads_that_ask_at_once_get_different_points():
    for campaign in fresh(), pickle.loads(pickle.dumps(started())):
        with ThreadPoolExecutor(4) as pool:
            batch = pd.concat(pool.map(campaign.ask, [1] * 4))
        assert batch.trial.is_unique
        assert not batch.duplicated(list(INPUTS)).any()


@pytest.mark.parametrize("again", [[1, 2], [5, 6], [math.nan] * 2])
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
def test_a_run_right_after_an_interrupt_leaves_each_trial_in_one_state(again, path):
    optimizer, release = Optimizer(UNIT_SQUARE, 2, seed=0), threading.Event()
    X, both_running = optimizer.ask(2), threading.Barrier(2, timeout=30)

    def slow(x):
        both_running.wait()
        if x[0] == X[0, 0]:
            raise KeyboardInterrupt
        return release.wait(30) and [1, 2]

    def f(x):
        if x[0] == X[0, 0]:
            return [3, 4]
        release.set()
        first.shutdown()
        return again

    with pytest.raises(KeyboardInterrupt):
        optimizer.run(slow, 2, 2, first := ThreadPoolExecutor(2), path, False)
    optimizer.run(f, 2, checkpoint=path, progress=False)
    for one in optimizer, Optimizer.load(path):
        assert one.Y.tolist() == [[3, 4], [1, 2], *[again] * (again == [5, 6])]
        assert len(one.X_failed) == len(one.X_pending) == 0


def test_the_optimiser_reads_files(tmp_path):
    optimizer, X, Y = Optimizer(UNIT_SQUARE, 2), tmp_path / "x.csv", tmp_path / "y.txt"
    X.write_text("a;b;note\n0,5;0,25;ok\n1;0;\n")
    Y.write_text("1 2\n3 4\n")
    optimizer.tell(X, Y)
    pd.DataFrame({"B (mm)": [0.75], "a": [0]}).to_excel(X := tmp_path / "x.xlsx")
    optimizer.ask(candidates=X)
    table = optimizer.to_dataframe()[["a", "b", "y1"]]
    np.testing.assert_equal(
        table.to_numpy(), [[0.5, 0.25, 2], [1, 0, 4], [0, 0.75, np.nan]]
    )


def test_the_running_hypervolume_of_many_objectives_ends_at_the_whole():
    Y = np.abs(np.random.default_rng(0).normal(size=(60, 8)))
    for m in 5, 8:
        table = pd.DataFrame(Y[:, :m]).add_prefix("y").assign(x=0)
        options = {"ref_point": dict.fromkeys(table.columns[:m], 0)}
        half, whole = (
            Campaign(
                {"x": Real(0, 1)},
                dict.fromkeys(table.columns[:m], "max"),
                trials=rows,
                **options,
            )
            for rows in (table[:30], table)
        )
        assert whole.trials.hypervolume[[29, 59]].tolist() == pytest.approx(
            [half.hypervolume(), whole.hypervolume()], rel=1e-9 if m == 5 else 0.2
        )


def test_a_stale_writer_does_not_undo_a_revision(path):
    started(3).save(path)
    stale = Campaign.load(path)
    Campaign.load(path).revise(constraints=["resin <= 0.5"]).save(path)
    with pytest.raises(ValueError, match="another writer has revised it"):
        stale.save(path)


def test_a_revision_from_an_old_table_keeps_newer_results(path):
    campaign = started(3)
    table = campaign.trials
    campaign.tell(measured(campaign.ask()))
    campaign.save(path)
    campaign.revise(trials=table).save(path)
    assert_frame_equal(Campaign.load(path).trials, campaign.trials)
    with pytest.raises(ValueError, match="For trial 3 there is no column 'time'"):
        campaign.revise(
            inputs=INPUTS | {"time": Real(0, 1)}, trials=table.assign(time=1)
        )


def test_a_revision_may_convert_whole_columns():
    campaign = fresh()
    campaign.tell(measured(campaign.ask(3)).rename(columns={"cost": "cost (EUR)"}))
    table = campaign.trials.eval("resin = 100 * resin").eval("cost = 100 * cost")
    table = table.rename(columns={"cost": "cost (cent)"})
    revised = campaign.revise(inputs=INPUTS | {"resin": Real(20, 90)}, trials=table)
    assert revised.trials.cost.tolist() == table["cost (cent)"].tolist()
    with pytest.raises(ValueError, match="'EUR', where earlier values are in 'cent'"):
        revised.tell({"trial": 0, "cost (EUR)": 1})


@pytest.mark.parametrize("is_a_run", [False, True])
def test_a_stale_writer_does_not_undo_a_new_context(is_a_run, path):
    stale = fresh(context={"heat": 0.1})
    stale.save(path)
    other = Campaign.load(path)
    other.context = {"heat": 0.9}
    other.save(path)
    if is_a_run:
        stale.run(measure, 1, checkpoint=path, progress=False)
        assert stale.trials.heat.item() == 0.9
    else:
        with pytest.raises(ValueError, match="another writer has set its context"):
            stale.save(path)
    assert Campaign.load(path).context == {"heat": 0.9}


def test_copies_that_are_joined_as_the_refusal_advises_can_be_saved(path):
    ours = fresh()
    ours.ask(2)
    ours.save(path)
    theirs = Campaign.load(path)
    ours.tell({"trial": 0, "hardness": 1, "cost": 1})
    theirs.tell({"trial": 1, "hardness": 2, "cost": 9})
    theirs.tell({"trial": 1, "cost": 2})
    theirs.save(path)
    with pytest.raises(ValueError, match="tell one the other's `trials`"):
        ours.save(path)
    ours.tell(Campaign.load(path).trials)
    ours.save(path)
    saved = Campaign.load(path)
    assert saved.trials.cost.tolist() == [1, 2]
    assert saved.changes.to_numpy().tolist() == [[1, "cost", 9, 2]]


@pytest.mark.parametrize("is_finished", [False, True])
def test_a_run_leaves_the_points_that_another_has_taken(is_finished, path):
    started(6).save(path)
    first, second, seen = Campaign.load(path), Campaign.load(path), []

    def interfere(_):
        if len(second.trials) == 6:
            batch = second.ask(2)
            second.tell(measured(batch) if is_finished else batch)
            second.save(path)

    def evaluate(x):
        seen.append(x["resin"])
        return measure(x)

    first.run(evaluate, 10, 2, checkpoint=path, progress=False, stop=interfere)
    assert len(seen) == 4
    assert not set(seen) & set(second.trials.resin)
    assert len(Campaign.load(path).trials) == 12


def test_two_copies_are_joined_by_telling_one_the_others_trials(path):
    started(3).save(path)
    first, second = Campaign.load(path), Campaign.load(path)
    for seed, campaign in enumerate([first, second], 1):
        campaign.tell(measured(fresh(seed=seed).ask()).drop(columns="trial"))
    costs = {*first.trials.cost, *second.trials.cost}
    with pytest.warns(Warning, match="is not trial 3 here"):
        first.tell(second.trials)
    assert sorted(first.trials.cost) == sorted(costs)


def test_a_value_told_during_an_evaluation_is_not_overwritten():
    campaign = started(3)

    def evaluate(x):
        campaign.tell({"trial": 3, "cost": 77})
        return measure(x)

    campaign.run(evaluate, 4, progress=False)
    assert campaign.trials.cost[3] == 77
    assert campaign.trials.status[4] == "completed"


def test_empty_cells_between_spaces_keep_their_place(path):
    campaign = started(3)
    campaign.tell(campaign.ask().assign(cost=7.0))
    campaign.trials.to_csv(path, sep=" ", index=False)
    assert_frame_equal(fresh(trials=path).trials, campaign.trials)


@pytest.mark.filterwarnings("error")
def test_saving_is_quiet(path):
    started(2).save(path)
    assert sorted(x.name for x in path.parent.iterdir()) == [".a.json.lock", "a.json"]
