"""What slmctl prints for a person to read, against a real daemon."""

import json
import re

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from slmclient.cli import app
from slmclient.cli.session import Session, report

RUN = ["outcome", "floor", "end_uniformity", "late_frames", "duration_ms", "frames", "stored_end"]


@pytest.fixture
def slmctl(slm_rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slm_rig.client.set_traps([[20, 20], [26, 20], [32, 20]])
    np.savetxt("end.csv", [[20, 26], [26, 26], [32, 26]], delimiter=",")
    np.savetxt("atoms.txt", [1, 0, 1], "%d")

    def slmctl(line, code=0):
        result = CliRunner().invoke(app, [*line.split(), "--connect", slm_rig.endpoint])
        assert result.exit_code == code, result.output
        return result

    return slmctl


def rows(result):
    return dict(line.split(maxsplit=1) for line in result.stdout.splitlines())


def test_a_run_leads_with_its_outcome_and_the_figures_that_decide(slmctl, slm_rig):
    shown, record = rows(slmctl("move end.csv --shot a7")), slm_rig.client.wait()
    assert list(shown) == [*RUN, "sequence", "shot"]
    assert (shown["outcome"], shown["shot"]) == ("done", "a7")
    for key in ("floor", "end_uniformity", "late_frames", "frames"):
        assert float(shown[key]) == pytest.approx(getattr(record, key), rel=1e-3)
    assert float(shown["duration_ms"]) == pytest.approx(record.frame_times_ms[-1], rel=1e-3)
    assert rows(slmctl("wait")) == shown


@pytest.mark.parametrize(
    "line", ["move end.csv", "move end.csv --prepare", "status", "grid 2", "feedback --clear"]
)
def test_all_adds_the_rest_below_and_json_has_no_summary(slmctl, line):
    brief, reply = list(rows(slmctl(line))), json.loads(slmctl(f"{line} --json").stdout)
    everything = list(rows(slmctl(f"{line} --all")))
    assert len(brief) < len(everything)
    assert everything[: len(brief)] == brief
    filled = {key for key, value in reply.items() if value not in (None, "", [], {})}
    assert filled - {"ok", "warnings", "late_indices"} <= set(everything)
    assert "duration_ms" not in reply
    assert list(json.loads(slmctl(f"{line} --all --json").stdout)) == list(reply)


def test_a_prepared_move_and_a_run_that_is_stopped(slmctl, slm_rig):
    prepared = slmctl("rearrange atoms.txt end.csv --partial --prepare")
    assert list(rows(prepared))[:3] == ["sequence", "floor", "end_uniformity"]
    assert prepared.stderr.startswith("warning: only 2 of 3 targets are filled\n")
    slmctl("arm 1")
    assert list(rows(slmctl("status")).items())[:3] == [
        ("state", "armed"),
        ("sequence", "1"),
        ("faults", "none"),
    ]
    assert rows(slmctl("abort"))["aborted"] == "[1]"
    stopped = rows(slmctl("wait", code=1))
    assert list(stopped.items())[:2] == [("outcome", "aborted"), ("reason", "a client aborted it")]
    assert (stopped["frames_shown"], "duration_ms" in stopped) == ("0", False)
    assert rows(slmctl("abort"))["aborted"] == "nothing"


def test_values_are_written_for_a_reader(capsys):
    reply = {
        "faults": {"driver": "it is gone, or off", "state": "the disk is full\x1b[0m"},
        "changed": ["offset_um", "top_grey"],
        "zernike_waves": [[2.0, 0.0, 0.123456]],
        "ids": list(range(100)),
        "a_key_that_fills_its_column": 0,
    }
    report(Session("", 1, False, None, None), reply)
    assert capsys.readouterr().out.splitlines() == [
        "faults              driver: it is gone, or off",
        "                    state: the disk is full\\x1b[0m",
        "changed             offset_um, top_grey",
        "zernike_waves       [[2, 0, 0.1235]]",
        "ids                 [0, 1, 2, 3, ..., 99] (100 in all)",
        "a_key_that_fills_its_column 0",
    ]


def test_help_lists_every_command_under_its_task():
    text = re.sub(r"\x1b\[[\d;]*m", "", CliRunner().invoke(app, ["--help"]).stdout)
    _, *parts = re.split(r"(?m)^\W─ (.+?) ─+\W$", text)
    task_of = {
        name: task
        for task, box in zip(parts[::2], parts[1::2], strict=True)
        for name in re.findall(r"(?m)^│ (\w+)", box)
    }
    assert task_of.keys() == typer.main.get_command(app).commands.keys()
    assert "Commands" not in task_of.values()
    assert task_of["grid"] == task_of["pattern"] != task_of["rearrange"] == task_of["wait"]
    assert task_of["snapshot"] == task_of["watch"] != task_of["tune"] == task_of["feedback"]
