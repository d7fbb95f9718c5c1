"""Any sequence of steps leaves a campaign with the trials that a plain dict has.

There are two copies, which are told different things and joined. Every value that one
was ever told is in its `trials` or in its `changes`.
"""

import copy
import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Fidelity, Real
from tests.campaign.coating import INPUTS as PLAIN_INPUTS
from tests.campaign.coating import OBJECTIVES, fresh
from tests.helpers import seeded

INPUTS = PLAIN_INPUTS | {
    "catalyst": Choice(["None", "Co", "CO"]),
    "lot": Choice([202401010000000001, 202401010000000002]),
    "dose": Choice(np.arange(0.1, 0.45, 0.1)),
    "ligand": Choice([f"ligand {i}" for i in range(1500)]),
    "assay": Fidelity({"quick": 0.25, "full": 1}),
}
OUTPUTS = ["hardness", "cost", "odour"]
COLUMNS = [*INPUTS, *OUTPUTS, *(f"{x}_sem" for x in OUTPUTS), "name"]
FIRST = {
    "inputs": INPUTS,
    "objectives": OBJECTIVES,
    "constraints": ["odour <= 1"],
    "formulas": None,
}
REVISIONS = [
    FIRST,
    {"inputs": INPUTS | {"resin": Real(0.4, 0.7), "catalyst": Choice(["Co", "Ni"])}},
    {"objectives": {"cost": (1, 2), "odour": "min"}, "constraints": ["hardness > 0"]},
    {"constraints": ["resin * coats <= 2", "cost <= 3"]},
    {"objectives": OBJECTIVES | {"resin": "min"}},
    {"noisy": True, "outliers": "keep"},
    {"noisy": False},
    {
        "formulas": {"solids": "resin * coats", "worth": "hardness - cost * solids"},
        "constraints": ["odour <= 1", "worth >= -20 or coats > 2"],
    },
    {"context": {"coats": 2}},
    {"inputs": INPUTS | {"assay": Fidelity({"quick": 1, "full": 2, "best": 9})}},
]
values = st.integers(-40, 40).map(lambda x: x / 3)
resins = st.integers(16, 48).map(lambda x: x / 64)
has_trials = precondition(lambda self: self.truth)


def contents(campaign):
    """The values of each trial, by its number."""
    rows = campaign.trials.set_index("trial").to_dict("index")
    return {
        number: {x: row[x] for x in COLUMNS if not pd.isna(row.get(x, math.nan))}
        | ({"status": "failed"} if row["status"] == "failed" else {})
        for number, row in rows.items()
    }


def as_pairs(row):
    return {(k, f"{x:.12g}" if isinstance(x, float) else x) for k, x in row.items()}


def without_numbers(campaign):
    return sorted(sorted(map(repr, as_pairs(x))) for x in contents(campaign).values())


class Copy:
    """A campaign, and what it should hold."""

    def __init__(self, campaign, path):
        self.campaign = campaign
        self.path = path
        self.truth = {}
        self.used = set()
        self.told = set()
        self.sheets = []


class Laboratory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.arguments = FIRST | {"key": "name", "num_initial": 200}
        self.here, self.there = (
            Copy(fresh(**self.arguments), Path(self.folder.name, name))
            for name in ("a.json", "b.json")
        )
        self.num_names = 0

    def teardown(self):
        self.folder.cleanup()

    @property
    def campaign(self):
        return self.here.campaign

    @property
    def truth(self):
        return self.here.truth

    def pick(self, data):
        return data.draw(st.sampled_from(sorted(self.truth)))

    def outputs(self):
        return [x for x in OUTPUTS if x in self.campaign._problem.outputs]

    def costs(self):
        return self.arguments["inputs"]["assay"].costs

    def real_level(self):
        return max(self.costs(), key=self.costs().get)

    def tell(self, number, row, by_key=False):
        known = self.truth[number]
        keys = [x.get("name") for x in self.truth.values()]
        has_own_key = "name" in known and keys.count(known["name"]) == 1
        name = {"name": known["name"]} if by_key and has_own_key else {"trial": number}
        self.campaign.tell(row | name)
        self.here.told |= as_pairs(row)
        changed = {
            x for x in OUTPUTS if x in row and row[x] != pytest.approx(known.get(x))
        }
        for output in changed & known.keys():
            known.pop(f"{output}_sem", None)
        if changed >= set(self.outputs()):
            known.pop("status", None)
        known |= row

    def through_a_file(self, table, form):
        sheet = self.here.path.with_suffix(".xlsx" if form == "xlsx" else ".csv")
        if form == "xlsx":
            # A workbook's numbers have 15 digits.
            table.astype({"lot": str}).to_excel(sheet)
        elif form == "csv":
            table.to_csv(sheet, sep=";", decimal=",")
        elif form == "pandas":
            table.to_csv(sheet)
            return pd.read_csv(sheet)
        return table if form == "frame" else sheet

    @initialize()
    def plan_together(self):
        for _ in range(2):
            self.ask(3, "full")
            self.ask(1, "quick")
            self.turn_to_the_other_copy()

    @precondition(lambda self: self.truth and self.there.truth)
    @rule(data=st.data(), form=st.sampled_from(["frame", "csv", "pandas"]))
    def measure_apart_and_join(self, data, form):
        for _ in range(2):
            self.tell_all(data, by_key=False)
            self.turn_to_the_other_copy()
        self.join(form)

    @rule()
    def turn_to_the_other_copy(self):
        self.here, self.there = self.there, self.here

    @rule(q=st.integers(1, 3), level=st.sampled_from([None, "full", "full"]))
    def ask(self, q, level):
        batch = self.campaign.ask(q, fixed=level and {"assay": level})
        batch = batch.drop(columns="solids", errors="ignore")
        self.here.sheets.append(batch.assign(**dict.fromkeys(self.outputs())))
        for row in batch.to_dict("records"):
            number = row.pop("trial")
            assert number not in self.here.used
            self.here.used.add(number)
            self.truth[number] = row

    @has_trials
    @rule(data=st.data(), by_key=st.booleans())
    def tell_all(self, data, by_key):
        row = {x: data.draw(values) for x in self.outputs()}
        self.tell(self.pick(data), row, by_key)

    @has_trials
    @rule(data=st.data(), value=values, error=st.none() | st.floats(0, 1, width=16))
    def tell_one(self, data, value, error):
        name = data.draw(st.sampled_from(self.outputs()))
        told = {} if error is None else {f"{name}_sem": error}
        self.tell(self.pick(data), {name: value} | told)

    @has_trials
    @rule(data=st.data(), value=values)
    def tell_a_late_output_by_its_setting(self, data, value):
        known = self.truth[self.pick(data)]
        setting = {x: known[x] for x in INPUTS}
        missing = [x for x in self.outputs() if x not in known]
        twins = [x for x in self.truth.values() if x["ligand"] == known["ligand"]]
        if missing and "status" not in known and len(twins) == 1:
            typed = {"dose": round(known["dose"], 1), missing[0]: value}
            self.campaign.tell(setting | typed)
            self.here.told.add(*as_pairs({missing[0]: value}))
            known[missing[0]] = value

    @has_trials
    @rule(data=st.data(), resin=resins)
    def correct_and_name(self, data, resin):
        self.num_names += 1
        self.tell(self.pick(data), {"resin": resin, "name": f"mix {self.num_names}"})

    @has_trials
    @rule(data=st.data())
    def reuse_a_key(self, data):
        known = self.truth[self.pick(data)]
        results = {x: known[x] + 1 for x in self.outputs() if x in known}
        if "name" in known and results:
            setting = {x: known[x] for x in INPUTS} | {"resin": known["resin"] + 0.1}
            with pytest.raises(ValueError, match=r"another experiment|the trials"):
                self.campaign.tell(setting | results | {"name": known["name"]})

    @has_trials
    @rule(data=st.data())
    def fail(self, data):
        self.tell(self.pick(data), {"status": "failed"})

    @has_trials
    @rule(data=st.data())
    def forget(self, data):
        self.campaign.forget(number := self.pick(data))
        del self.truth[number]

    @has_trials
    @rule(data=st.data())
    def forget_an_output(self, data):
        name = data.draw(st.sampled_from(self.outputs()))
        self.campaign.forget(number := self.pick(data), name)
        self.truth[number].pop(name, None)
        self.truth[number].pop(f"{name}_sem", None)

    @rule(changes=st.sampled_from(REVISIONS))
    def revise(self, changes):
        for one in self.here, self.there:
            one.campaign = one.campaign.revise(**changes)
            one.sheets.clear()
        self.arguments |= changes

    @rule(heat=st.sampled_from([None, 0.25, 0.5]))
    def set_context(self, heat):
        self.campaign.context = heat and {"heat": heat}

    @has_trials
    @rule(q=st.sampled_from([1, 2, 6]), has_stock=st.booleans())
    def choose_and_ask_the_model(self, q, has_stock):
        modelled = self.campaign.trials.query("status != 'failed'")
        modelled = modelled[modelled.assay == self.real_level()]
        if modelled[self.outputs()].count().min() >= 2:
            assert set(self.campaign.front(predicted=True).trial) <= set(self.truth)
            totals = [f"resin <= {q / 2}"] if has_stock else None
            proposed = self.campaign.revise(num_initial=0).ask(q, totals=totals)
            assert not has_stock or proposed.resin.sum() <= q / 2 + 1e-6
            assert not set(proposed.trial) & self.here.used

    @rule(reload=st.booleans())
    def save(self, reload):
        self.campaign.save(self.here.path)
        if reload:
            loaded = Campaign.load(self.here.path)
            assert loaded.context == self.campaign.context
            assert_frame_equal(loaded.trials, self.campaign.trials)
            assert_frame_equal(loaded.changes, self.campaign.changes)
            self.here.campaign = loaded

    @has_trials
    @rule()
    def put_a_sheet_aside(self):
        self.here.sheets.append(self.campaign.trials)

    @precondition(lambda self: self.here.sheets)
    @rule(data=st.data(), form=st.sampled_from(["frame", "csv", "xlsx"]))
    def tell_a_stale_sheet(self, data, form):
        sheet = data.draw(st.sampled_from(range(len(self.here.sheets))))
        table = self.here.sheets[sheet]
        if "stamp" not in table:
            # Without a stamp, a planned setting is news for a trial without results.
            ended = self.campaign.trials.query("status != 'pending'").trial
            table = table[table.trial.isin(ended)]
        self.campaign.tell(self.through_a_file(table, form))

    @has_trials
    @rule(form=st.sampled_from(["csv", "xlsx"]))
    def start_anew_from_a_file(self, form):
        if len(self.outputs()) == len(OUTPUTS):
            self.campaign.save(self.here.path)
            sheet = self.through_a_file(self.campaign.trials, form)
            self.here.campaign = fresh(**self.arguments, trials=sheet)
            # The file's list of changes is taken over with the file.
            self.campaign.save(self.here.path)

    @precondition(lambda self: self.truth and self.there.truth)
    @rule(form=st.sampled_from(["frame", "csv", "xlsx"]))
    def join(self, form):
        if len(self.outputs()) < len(OUTPUTS):
            return
        theirs = self.through_a_file(self.there.campaign.trials, form)
        other_way = copy.deepcopy(self.there.campaign)
        other_way.tell(self.campaign.trials)
        self.campaign.tell(theirs)
        joined = self.campaign.trials
        assert without_numbers(self.campaign) == without_numbers(other_way)
        self.campaign.tell(theirs)
        assert_frame_equal(self.campaign.trials, joined)
        self.here.told |= set().union(*map(as_pairs, self.there.truth.values()))
        self.here.truth = contents(self.campaign)
        self.here.used |= self.truth.keys()
        self.here.sheets = [x for x in self.here.sheets if "stamp" in x]

    @invariant()
    def holds_the_truth(self):
        found = contents(self.campaign)
        assert list(found) == list(self.truth)
        for number, row in found.items():
            assert as_pairs(row) == as_pairs(self.truth[number])

    @invariant()
    def counts_costs_and_only_real_runs(self):
        trials = self.campaign.trials
        ended = trials.assay[trials.status != "pending"]
        assert self.campaign.spent == sum(self.costs().get(x, 0) for x in ended)
        assert (trials.assay[trials.pareto] == self.real_level()).all()

    @invariant()
    def has_every_value_that_it_was_told(self):
        held = set().union(*map(as_pairs, contents(self.campaign).values()))
        for change in self.campaign.changes.itertuples():
            held |= as_pairs({change.column: change.old})
        assert self.here.told <= held


def test_a_campaign_keeps_what_it_is_told(short_searches):
    with warnings.catch_warnings(action="ignore"):
        run_state_machine_as_test(
            Laboratory, settings=seeded(12, stateful_step_count=30)
        )
