import json
from operator import neg

from benchmarks import runner
from benchmarks.versions import code_version, version_of
from tests.processes import CONTEXT


def test_a_kept_result_of_other_code_is_replaced_and_a_current_one_is_not(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(runner.multiprocessing, "get_context", lambda _: CONTEXT)
    rows = [
        ["neg 1", "other", 7],
        ["neg 2", version_of("neg 2"), 7],
        ["neg 3", "other", 7],
    ]
    (path := tmp_path / "a.jsonl").write_text(
        "".join(f"{json.dumps(x)}\n" for x in rows)
    )
    assert runner.Run("a", False, tmp_path, 1).study(neg, [(1,), (2,)]) == {
        (1,): -1,
        (2,): 7,
    }
    kept = list(map(json.loads, path.read_text().splitlines()))
    assert kept == [*rows[1:], ["neg 1", version_of("neg 1"), -1]]


def test_the_version_follows_the_code_but_not_its_comments(tmp_path):
    versions = []
    for i, text in enumerate(
        ['"""A."""\nx = 1', '"""B."""\nx = 1  # C', '"""A."""\nx = 2']
    ):
        (tmp_path / str(i)).mkdir()
        (tmp_path / str(i) / "a.py").write_text(text)
        versions.append(code_version(tmp_path / str(i)))
    assert versions[0] == versions[1] != versions[2]
    assert version_of("solve zdt1 GPSampler 1 0") != version_of(
        "solve zdt1 Optimizer 1 0"
    )
