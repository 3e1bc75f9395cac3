"""The long random run can be split and resumed, and no failure slips through it."""

import importlib
import json
import math
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import random_problems
from ranks import serial_only

import dolfinx_hdg_apost as hdg

pytestmark = serial_only

# Workers import the check by name. This one loads no DOLFINx, so that they start at once.
STAND_IN = """
import atexit, os, pathlib, time

def check(seed, outputs):
    here = pathlib.Path(__file__).parent
    with open(here / "calls", "a") as file:
        print(seed, file=file)
    row = {"seed": seed, "anisotropy": 1, "rtol": None, "round_off": False, "sound": True}
    row |= {"ratios": [2 + seed, 1, 0.5], "misses": [0.5] * outputs, "withheld": [], "proven": 1}
    row |= {"kind": "manufactured", "doubts": []}
    if seed == 1:
        exec((here / "fault").read_text())
    return row
"""


@pytest.fixture
def soak(tmp_path, monkeypatch, capsys):
    """Return a function that runs five stand-in cases, of which seed 1 may have a fault."""
    module = tmp_path / f"stand_in_{tmp_path.name}.py"
    module.write_text(STAND_IN)
    (tmp_path / "source.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(random_problems, "sources", lambda: [tmp_path / "source.py"])
    monkeypatch.setattr(random_problems, "WORKER_SETTINGS", {})

    def run(options="", fault="", store="store"):
        (tmp_path / "fault").write_text(fault)
        (tmp_path / "calls").write_text("")
        argv = ["--cases", "5", "--jobs", "1", *options.split()]
        argv += ["--store", str(tmp_path / store)] if store else []
        status = random_problems.main(argv, importlib.import_module(module.stem).check)
        calls = sorted(map(int, (tmp_path / "calls").read_text().split()))
        return SimpleNamespace(status=status, calls=calls, text=capsys.readouterr().out)

    return run


def test_parts_merge_into_the_table_of_one_run(soak, monkeypatch):
    monkeypatch.setattr(random_problems, "CASES_PER_WORKER", 2)
    whole = soak("--first 3 --jobs 2", store=None)
    assert (whole.status, whole.calls) == (0, [3, 4, 5, 6, 7])
    assert "| 5 | 0 | 0 | 0 | 0 | 5 / 7 / 9 |" in whole.text
    second, first = soak("--first 3 --part 2/2"), soak("--first 3 --part 1/2")
    assert first.calls + second.calls == whole.calls
    assert "3 of 5 cases" in second.text and first.text == whole.text


def test_a_run_resumes_after_a_cut_line_but_not_with_other_code(soak, tmp_path):
    soak("--cases 3")
    (file,) = tmp_path.glob("store/*/*.jsonl")
    os.truncate(file, file.stat().st_size - 20)
    assert soak().calls == [2, 3, 4]
    assert soak().calls == []
    assert soak("--outputs --cases 1").calls == [0]
    (tmp_path / "source.py").write_text("changed")
    assert soak("--cases 1").calls == [0]


def test_a_change_of_the_code_ends_the_run(soak):
    with pytest.raises(SystemExit, match="source code changed"):
        soak(fault="(here / 'source.py').write_text('changed')")


def test_the_package_and_the_cases_count_as_code():
    assert {Path(hdg.__file__).resolve(), Path(__file__).parents[1] / "soak/manufactured.py"} <= {
        file.resolve() for file in random_problems.sources()
    }


@pytest.mark.parametrize(
    ("options", "fault", "message", "retried"),
    [
        ("", "row['sound'] = False", "| 5 | 1 | 0 |", False),
        ("", "row['withheld'] = [['a note']]", "| 5 | 0 | 1 |", False),
        ("", "1 / 0", "ZeroDivisionError", True),
        ("", "os.kill(os.getpid(), 9)", "crashed with status -9", True),
        ("--cases 2", "atexit.register(os._exit, 3)", "ended with status 3", True),
        ("--first 1 --cases 1 --timeout 1", "time.sleep(60)", "out of time", True),
    ],
)
def test_each_kind_of_failure_is_reported(soak, options, fault, message, retried):
    failed = soak(options, fault)
    assert failed.status == 1 and "Seed 1: " in failed.text and message in failed.text
    again = soak("--first 1 --cases 1")
    assert (again.calls, again.status) == (([1], 0) if retried else ([], 1))
    assert ("tried again: [1]" in again.text) == retried


def test_an_undecided_case_neither_holds_nor_fails(soak):
    found = soak(fault="row['doubts'] = ['why']")
    assert found.status == 0 and "4 hold, and 0 failed" in found.text


@pytest.mark.long
def test_a_real_case_passes_unless_its_interval_is_wrong_or_withheld(monkeypatch):
    row = json.loads(json.dumps(random_problems.run(103, outputs=True)))
    assert random_problems.passed(row) and len(row["misses"]) == 2
    for ends, notes in (((1e99, 2e99), ()), ((-math.inf, math.inf), ("why",))):
        wrong = hdg.Enclosure(*ends, notes, ())
        monkeypatch.setattr(hdg, "enclose", lambda *_, wrong=wrong, **options: wrong)
        row = random_problems.run(103, outputs=True)
        assert (row["sound"], bool(row["withheld"]), row["misses"]) == (
            bool(notes),
            bool(notes),
            [],
        )


@pytest.mark.parametrize("seed", [9008, 10_003])
def test_markers_and_tables_are_drawn_and_asked_for_by_adapt(seed):
    row = json.loads(json.dumps(random_problems.run(seed, outputs=True)))
    assert random_problems.passed(row) and row["proven"] and len(row["misses"]) == 2
