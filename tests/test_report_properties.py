"""`slmserver report` on small moves of every kind, the degenerate ones above all.

The examples are the same in every run, and their pictures are laid out but not rendered. With
SLM_REPORT_MINUTES set, fresh ones are drawn for that long, rendered, and sometimes swept.
"""

import json
import os
import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from slmserver.cli import app

MINUTES = float(os.environ.get("SLM_REPORT_MINUTES", 0))
# An objective of NA 0.48, whose spots are about 1 um wide.
CONFIG = """
[slm]
width = 112
height = 96
[optics]
wavelength_nm = 813.0
focal_length_mm = 1.7
beam_radius_mm = 0.7
[sequences]
frame_period_ms = 0.1
[driver]
rise_ms = 0.02
fall_ms = 0.03
[solver]
threads = 1
"""
LABS = {
    "plain": "[calibration]\n",
    "held": "hold_efficiency = 0.6\nparking_um = [[0.0, 25.0]]\n[calibration]\n",
    "low flicker": "low_flicker = true\n[calibration]\ntwo_pi_grey = 200\ntop_grey = 255\n",
    "real pixels": "[calibration]\nfill_factor = 0.95\ncrosstalk_px = 0.15\n",
}
OPTIONS = [
    "--rearrange",
    "--rearrange --keep-spare",
    "--detour",
    "--within-layers",
    "--stored-end",
    "--floor 0.6",
    "--step-um 1.5",
    "--profile minimum_jerk",
    "--traps 1",
    "--atoms 1",
    "--depth-mk 0.08",
]


class Case(NamedTuple):
    shape: tuple = (2, 2, 1)  # traps along x, y and z
    shift_um: tuple = (0.0, 0.0, 0.0)
    movers: str = "all"  # or "one", or "spread" for a shift that grows from trap to trap
    before: tuple = (1.0,)  # the amplitudes, repeated as needed
    after: tuple = (1.0,)
    new_ids: int = 0  # how many traps fade out, for others that fade in beside them
    lab: str = "plain"
    options: tuple = ()

    @property
    def words(self):
        return " ".join(self.options).split()

    def tables(self):
        """Rows of x, y, z, amplitude and id, before and after."""
        start_um = np.indices(self.shape).reshape(3, -1).T * [5.1, 4.7, 12.0] + [-4.3, -3.9, 0]
        start_um[:, :2] += start_um[:, 2:] / 5  # so that no trap is behind another
        ids = np.arange(len(start_um))
        shares = {"all": ids >= 0, "one": ids == 0, "spread": (1 + ids) / len(ids)}[self.movers]
        end_um, new = start_um + np.outer(shares, self.shift_um), ids < self.new_ids
        end_um[new, 1] -= 15
        return (
            np.column_stack([start_um, np.resize(self.before, len(ids)), ids]),
            np.column_stack([end_um, np.resize(self.after, len(ids)), ids + 100 * new]),
        )


SHIFTS = st.sampled_from([0.0, 1e-13, 1e-7, 0.1, 0.4, -0.7]) | st.floats(-1.5, 1.5)
AMPLITUDES = st.just((1.0,)) | st.tuples(*3 * [st.sampled_from([1.0, 1.0, 0.0, 0.5, 0.02])])
CASES = st.builds(
    Case,
    shape=st.sampled_from([(1, 1, 1), (2, 1, 1), (5, 1, 1), (1, 4, 1), (3, 2, 1)])
    | st.sampled_from([(1, 1, 2), (2, 1, 3), (1, 1, 4)]),
    shift_um=st.tuples(SHIFTS, SHIFTS, st.just(0.0) | SHIFTS),
    movers=st.sampled_from(["all", "one", "spread"]),
    before=AMPLITUDES,
    after=AMPLITUDES,
    new_ids=st.sampled_from([0, 0, 0, 1, 2]),
    lab=st.sampled_from(list(LABS)),
    options=st.lists(
        st.sampled_from(OPTIONS + ["--sweep"] * bool(MINUTES)), max_size=3, unique=True
    ).map(tuple),
)


def run(case, folder):
    (folder / "lab.toml").write_text(CONFIG + LABS[case.lab] + "offset_um = [20.0, 0.0]\n")
    files = [str(folder / name) for name in ("start.csv", "end.csv")]
    for file, table in zip(files, case.tables(), strict=True):
        np.savetxt(file, table, "%.17g", ",", header="x,y,z,amplitude,id", comments="")
    words = ["--config", str(folder / "lab.toml"), "--out", str(folder / "out"), "--no-sweep"]
    words += ["--atoms", "8", *case.words]
    return CliRunner().invoke(app, ["report", *files, *words], catch_exceptions=False)


def reasons_to_refuse(case):
    """Patterns for what is wrong with the move itself. Any other move must get a report."""
    start, end = case.tables()
    lit_before, lit_after = start[:, 3] > 0, end[:, 3] > 0
    carried = lit_before & lit_after & (start[:, 4] == end[:, 4])
    rearranging = "--rearrange" in case.words
    reasons = {
        "amplitudes: all are zero": not (lit_before.any() and lit_after.any()),
        "no lit trap keeps its id": not (rearranging or carried.any()),
        r"there are \d+ atoms for": rearranging and lit_before.sum() < len(end),
        "leave out --keep-spare": {"--keep-spare", "--stored-end"} <= set(case.words),
        "within_layers": "--within-layers" in case.words and (start[:, 2] != end[:, 2]).any(),
        "a floor of 0.6 cannot be held": "--floor 0.6" in case.options,
    }
    return [pattern for pattern, applies in reasons.items() if applies]


def check(case):
    with TemporaryDirectory() as name:
        result = run(case, folder := Path(name))
        written = {file.name: file.read_text("utf-8") for file in folder.glob("out/*")}
    if result.exit_code:
        reasons = reasons_to_refuse(case)
        assert any(re.fullmatch(f"error: .*{r}.*\n", result.output) for r in reasons), result.output
        assert not written
        return
    assert written.keys() == {"results.json", "report.html"}
    results, text = json.loads(written["results.json"]), written["report.html"]
    assert not re.search(r"\b(nan|inf|None)\b", re.sub('src=".*?"', "", text) + result.output)
    for move in results["move"], *results["sweep"]:
        assert 0 <= move["survival_bound"] <= move["survival"] <= 1
        assert move["survival_bound"] < 1
        assert min(move["q_min"], move["record"]["floor"], *move["lowest_depth"].values()) >= 0
    if not {"--rearrange", "--detour"} & set(case.words):
        start, end = case.tables()
        carried = (start[:, 3] * end[:, 3] > 0) & (start[:, 4] == end[:, 4])
        lengths_um = np.linalg.norm((end - start)[carried, :3], axis=1)
        assert results["settings"]["traps"] == carried.sum()
        assert results["settings"]["path_max_um"] == pytest.approx(lengths_um.max(), abs=1e-6)


@pytest.fixture(autouse=True)
def rendered_only_in_a_long_run(monkeypatch):
    if not MINUTES:
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.mark.slow
def test_every_small_move_gets_a_report_or_a_reason():
    drawn = settings(
        max_examples=25,
        derandomize=not MINUTES,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],  # a case is small as it is
        suppress_health_check=list(HealthCheck),
    )(given(CASES)(lambda case: check(case)))
    end_s = time.monotonic() + 60 * MINUTES
    drawn()
    while time.monotonic() < end_s:
        drawn()


DEGENERATE = {
    "equal paths": Case((3, 2, 1), (0.4, 0, 0)),
    "one trap": Case((1, 1, 1), (0.3, -0.3, 0), options=("--atoms 1",)),
    "no motion": Case(),
    "a ramp": Case(after=(1.0, 0.5)),
    "pure fades": Case(new_ids=1, lab="held"),
    "a chain": Case((5, 1, 1), (0.7, 0, 0), lab="real pixels"),
    "along z": Case((2, 1, 3), (0, 0, 1.1)),
    "no atoms": Case((2, 1, 1), new_ids=2),
    "all lost": Case((1, 1, 1), (1.5, 1.5, 0), options=("--step-um 3", "--depth-mk 0.08")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_move(name):
    check(DEGENERATE[name])
