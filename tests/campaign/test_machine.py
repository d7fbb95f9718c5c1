"""Any sequence of steps leaves a campaign with the trials that a plain dict has."""

import math
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from botorch_ehvi3d import Campaign, Choice, Real
from tests.campaign.coating import INPUTS, OBJECTIVES, fresh
from tests.helpers import seeded

OUTPUTS = ["hardness", "cost", "odour"]
FIRST = {"inputs": INPUTS, "objectives": OBJECTIVES, "constraints": ["odour <= 1"]}
REVISIONS = [
    FIRST,
    {"inputs": INPUTS | {"resin": Real(0.4, 0.7), "catalyst": Choice(["iron", "tin"])}},
    {"objectives": {"cost": (1, 2), "odour": "min"}, "constraints": ["hardness > 0"]},
    {"constraints": ["resin * coats <= 2", "cost <= 3"]},
    {"noisy": True, "outliers": "keep"},
    {
        "formulas": {"solids": "resin * coats", "worth": "hardness - cost * solids"},
        "constraints": ["odour <= 1", "worth >= -20 or coats > 2"],
    },
    {"context": {"coats": 2}},
]
values = st.floats(-50, 50, allow_subnormal=False).map(lambda x: round(x, 3) / 3)
has_trials = precondition(lambda self: self.truth)


class Laboratory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "a.json"
        self.arguments = FIRST | {"key": "name", "num_initial": 3}
        self.campaign, self.truth, self.used = fresh(**self.arguments), {}, set()

    def teardown(self):
        self.folder.cleanup()

    def add(self, rows):
        for row in rows.to_dict("records"):
            number = row.pop("trial")
            assert number not in self.used
            self.used.add(number)
            self.truth[number] = row

    def pick(self, data):
        return data.draw(st.sampled_from(sorted(self.truth)))

    def outputs(self):
        return [x for x in OUTPUTS if x in self.campaign._problem.outputs]

    def tell(self, number, row, by_key=False):
        known = self.truth[number]
        name = (
            {"name": known["name"]} if by_key and "name" in known else {"trial": number}
        )
        self.campaign.tell(row | name)
        for output in OUTPUTS:
            if output in row and row[output] != known.get(output):
                known.pop(f"{output}_sem", None)
                known.pop("status", None)
        known |= row

    @rule(q=st.integers(1, 3))
    def ask(self, q):
        self.add(self.campaign.ask(q).drop(columns="solids", errors="ignore"))

    @has_trials
    @rule(data=st.data(), by_key=st.booleans())
    def tell_all(self, data, by_key):
        self.tell(
            self.pick(data), {x: data.draw(values) for x in self.outputs()}, by_key
        )

    @has_trials
    @rule(data=st.data(), value=values, error=st.none() | st.floats(0, 1, width=16))
    def tell_one(self, data, value, error):
        name = data.draw(st.sampled_from(self.outputs()))
        told = {} if error is None else {f"{name}_sem": error}
        self.tell(self.pick(data), {name: value} | told)

    @has_trials
    @rule(data=st.data(), resin=st.floats(0.25, 0.75, width=16))
    def correct_and_name(self, data, resin):
        number = self.pick(data)
        self.tell(number, {"resin": resin, "name": f"mix {number}"})

    @has_trials
    @rule(data=st.data())
    def fail(self, data):
        self.tell(number := self.pick(data), {"status": "failed"})
        for name in self.outputs():
            self.truth[number].pop(name, None)
            self.truth[number].pop(f"{name}_sem", None)

    @has_trials
    @rule(data=st.data())
    def forget(self, data):
        self.campaign.forget(number := self.pick(data))
        del self.truth[number]

    @rule(changes=st.sampled_from(REVISIONS))
    def revise(self, changes):
        self.campaign = self.campaign.revise(**changes)
        self.arguments |= changes

    @rule(heat=st.sampled_from([None, 0.25, 0.5]))
    def set_context(self, heat):
        self.campaign.context = heat and {"heat": heat}

    @has_trials
    @rule()
    def choose(self):
        trials = self.campaign.trials
        if trials[self.outputs()].count().min() >= 2:
            assert set(self.campaign.front(predicted=True).trial) <= set(self.truth)

    @rule(reload=st.booleans())
    def save(self, reload):
        self.campaign.save(self.path)
        context = self.campaign.context
        self.campaign = Campaign.load(self.path) if reload else self.campaign
        assert self.campaign.context == context

    @has_trials
    @rule(suffix=st.sampled_from([".csv", ".xlsx"]), anew=st.booleans())
    def go_through_a_file(self, suffix, anew):
        table, sheet = self.campaign.trials, self.path.with_suffix(suffix)
        table.to_csv(
            sheet, sep=";", decimal=","
        ) if suffix == ".csv" else table.to_excel(sheet)
        if anew and len(self.outputs()) == len(OUTPUTS):
            self.campaign.save(self.path)
            self.campaign = fresh(**self.arguments, trials=sheet)
        else:
            self.campaign.tell(sheet)

    @invariant()
    def holds_the_truth(self):
        rows = self.campaign.trials.set_index("trial").to_dict("index")
        assert list(rows) == list(self.truth)
        columns = [*INPUTS, *OUTPUTS, *(f"{x}_sem" for x in OUTPUTS), "name"]
        for number, row in rows.items():
            told = {x: row[x] for x in columns if not pd.isna(row.get(x, math.nan))}
            told |= {"status": "failed"} if row["status"] == "failed" else {}
            assert told == {
                name: x if isinstance(x, str) else pytest.approx(x, rel=1e-13, abs=0)
                for name, x in self.truth[number].items()
            }


def test_a_campaign_keeps_what_it_is_told(short_searches):
    with warnings.catch_warnings(action="ignore"):
        run_state_machine_as_test(
            Laboratory, settings=seeded(25, stateful_step_count=25)
        )
