"""A saved pattern as a move's end, through slmctl, ARTIQ and `report`, and with simulated atoms."""

import asyncio
import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import scaled_lab
from scaled_lab import SPARE_RANGE
from slmclient.artiq import Controller
from slmclient.cli import app as slmctl_app
from slmclient.cli.viewing import _run_line
from slmdrivers.simulated_atoms import SimulatedAtoms
from slmserver.cli import app as slmserver_app
from slmserver.cli.move_sources import Lab, Sorting
from slmserver.config.tables import load_config
from slmserver.motion.tasks import square

SITES_UM, TARGETS_UM = square(4, 5.0) + [22, 0, 0], square(3, 5.0) + [22, 0, 0]
ENOUGH = ~np.isin(np.arange(16), [1, 5, 6, 8, 11, 15])
TOO_FEW = np.isin(np.arange(16), [0, 2, 7, 9, 12, 13, 15])
PLAIN = scaled_lab.config(128)
LOW_FLICKER = scaled_lab.config(128, SPARE_RANGE, low_flicker=True)
REAL_PIXELS = scaled_lab.config(128, {"fill_factor": 0.95, "crosstalk_px": 0.15})
PARKING = scaled_lab.config(128, hold_efficiency=0.6, parking_um=[[-25.0, 30.0]])


@pytest.fixture
def slm_config():
    return PLAIN


@pytest.fixture
def saved_mask(slm_rig, slm_config, tmp_path, monkeypatch):
    """The mask of the pattern "array". The loading pattern is up, and the lab's files are here."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    for name, at_um in ("sites.csv", SITES_UM), ("targets.csv", TARGETS_UM):
        np.savetxt(name, at_um, delimiter=",", header="x,y,z", comments="")
    for name, occupied in ("enough.txt", ENOUGH), ("few.txt", TOO_FEW):
        np.savetxt(name, occupied, "%d")
    lines = []
    for table, keys in slm_config.items():
        lines += [f"[{table}]", *(f"{k} = {json.dumps(v)}" for k, v in keys.items())]
    Path("lab.toml").write_text("\n".join(lines))
    client = slm_rig.client
    client.set_traps(SITES_UM)
    client.wait(client.rearrange(np.arange(16) > 3, TARGETS_UM))
    client.save_pattern("array")
    mask = client.get_mask().tobytes()
    client.reset()
    return mask


@pytest.fixture
def slmctl(slm_rig):
    def slmctl(line, code=0):
        result = CliRunner().invoke(slmctl_app, [*line.split(), "--connect", slm_rig.endpoint])
        assert result.exit_code == code, result.output
        return result.output

    return slmctl


def report(line):
    """Returns the figures of the move, the terminal's output, and all of results.json."""
    line = f"report {line} --config lab.toml --out out --atoms 16 --traps 2 --refresh-ms 0.02"
    result = CliRunner().invoke(slmserver_app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    results = json.loads(Path("out/results.json").read_text("utf-8"))
    return results["move"], result.output, results


def test_slmctl_ends_on_a_pattern_and_says_so(slm_rig, saved_mask, slmctl):
    output = slmctl("rearrange enough.txt --pattern array")
    rows = dict(line.split(maxsplit=1) for line in output.splitlines())
    assert (rows["stored_end"], float(rows["end_uniformity"]) > 0.98) == ("True", True)
    assert slm_rig.slm.frames[-1].mask.tobytes() == saved_mask

    np.savetxt("aside.csv", TARGETS_UM[:, :2] + 1, delimiter=",")
    assert json.loads(slmctl("move aside.csv --json"))["stored_end"] is False
    assert json.loads(slmctl("move --pattern array --json"))["stored_end"] is True
    assert slm_rig.slm.frames[-1].mask.tobytes() == saved_mask


def test_slmctl_takes_species_in_the_pattern_s_order(saved_mask, slmctl):
    np.savetxt("species.txt", np.arange(16) == 0, "%d")
    np.savetxt("wanted.txt", np.arange(9) == 3, "%d")
    kinds = "--species species.txt --target-species wanted.txt --detour"
    assert json.loads(slmctl(f"rearrange enough.txt --pattern array {kinds} --json"))["ids"][3] == 0


@pytest.mark.parametrize("command", ["move", "rearrange enough.txt"])
def test_slmctl_wants_just_one_end(slm_rig, saved_mask, slmctl, command):
    frame = slm_rig.client.status().frame
    assert "either" in slmctl(command, code=2)
    assert "either" in slmctl(f"{command} targets.csv --pattern array", code=2)
    assert "for a trap file" in slmctl(f"{command} --pattern array --pixels", code=2)
    assert "no pattern 'other'" in slmctl(f"{command} --pattern other", code=1)
    assert slm_rig.client.status().frame == frame


def test_watch_tells_how_a_run_ended_as_far_as_the_daemon_does():
    old = {"sequence": 2, "shot": 7, "outcome": "done", "frames_shown": 9, "reason": ""}
    line = "sequence 2, shot 7: done after 9 frames"
    assert _run_line(old) == _run_line(old | {"floor": None, "stored_end": None}) == line
    new = old | {"floor": 0.61, "end_uniformity": 0.9951, "stored_end": True}
    assert _run_line(new) == f"{line}, floor 0.610, end_uniformity 0.995, on the stored end"


def test_the_artiq_controller_ends_on_a_pattern(slm_rig, saved_mask):
    async def shots(slm):
        await slm.rearrange(ENOUGH, pattern="array")
        sorted_ = await slm.wait()
        await slm.save_pattern("again")
        await slm.delete_pattern("array")
        await slm.move(positions_um=TARGETS_UM + 1)
        await slm.wait()
        await slm.move(pattern="again")
        return sorted_, await slm.wait(), await slm.list_patterns()

    *records, names = asyncio.run(shots(Controller(slm_rig.endpoint)))
    assert [(r["stored_end"], r["end_uniformity"] > 0.98) for r in records] == [(True, True)] * 2
    assert (names, slm_rig.slm.frames[-1].mask.tobytes()) == (["again"], saved_mask)


@pytest.mark.parametrize("slm_config", [PLAIN, LOW_FLICKER], ids=["plain", "low flicker"])
@pytest.mark.parametrize("occupied", [ENOUGH, TOO_FEW], ids=["enough", "partial"])
def test_simulated_atoms_arrive_in_the_filled_traps(slm_rig, saved_mask, occupied):
    atoms, client = SimulatedAtoms(slm_rig.slm), slm_rig.client
    np.testing.assert_array_equal(atoms.load(SITES_UM, occupied), occupied)
    move = client.rearrange(occupied, pattern="array", partial=True, floor=0.6)
    assert client.wait(move).stored_end
    # The atoms keep the order in which they were loaded, which is that of their ids.
    filled = sorted(move.filled, key=move.ids.__getitem__)
    np.testing.assert_allclose(atoms.positions_um[:, :2], TARGETS_UM[filled, :2], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slm_config", "occupied"),
    [
        (PLAIN, ENOUGH),
        (PLAIN, TOO_FEW),
        (LOW_FLICKER, TOO_FEW),
        (REAL_PIXELS, ENOUGH),
        (PARKING, TOO_FEW),
    ],
)
def test_report_gives_the_floor_of_a_sequence_s_record(slm_rig, saved_mask, occupied):
    move = slm_rig.client.rearrange(occupied, pattern="array", partial=True, prepare=True)
    figures, output, results = report(
        f"--sequence {move.sequence} --connect {slm_rig.endpoint} --no-sweep"
    )
    floor = figures["record"]["floor"]
    assert floor == pytest.approx(move.floor, abs=0.01)
    assert figures["record"]["end_uniformity"] == pytest.approx(move.end_uniformity)
    assert results["settings"]["traps"] == len(move.filled)
    assert [f"{floor:.3f}" in line for line in output.splitlines() if "Floor" in line] == [True]
    assert f"its floor is {floor:.2f}" in Path("out/report.html").read_text("utf-8")


def test_the_floor_of_a_sequence_allows_for_feedback(slm_rig, saved_mask):
    client = slm_rig.client
    client.load_pattern("array")
    client.feedback(np.linspace(0.7, 1.3, 9))
    client.save_pattern("array", overwrite=True)
    client.set_traps(SITES_UM)
    move = client.rearrange(ENOUGH, pattern="array", prepare=True)
    judged = Lab(load_config(Path("lab.toml")), "linear").from_daemon(client, move.sequence).move
    assert len(list(judged.frames)) == move.frames + 1
    assert judged.record.floor == pytest.approx(move.floor, abs=0.02)


@pytest.mark.parametrize("slm_config", [PLAIN, PARKING], ids=["plain", "parking"])
def test_a_stored_end_is_reached_from_other_phases_in_every_row_of_a_sweep(saved_mask):
    files, config = [Path("sites.csv"), Path("targets.csv")], load_config(Path("lab.toml"))
    sorting, lab = Sorting(False, None, None), Lab(config, "linear", stored_end=True)
    first = Lab(config, "linear").from_files(files, None, sorting).move
    source = lab.from_files(files, None, sorting)
    moves = first, source.move, lab.with_step(source, 1.0)
    new, stored, swept = (list(move.frames)[-1].mask.tobytes() for move in moves)
    assert new != stored == swept
    assert [move.record.stored_end for move in moves] == [False, True, True]


@pytest.mark.slow
def test_report_judges_a_later_shot(saved_mask):
    line = "sites.csv targets.csv --rearrange --stored-end --no-sweep --floor 0.6"
    figures, output, _ = report(line)
    assert (figures["record"]["stored_end"], figures["record"]["floor"] > 0.57) == (True, True)
    assert ["yes" in row for row in output.splitlines() if "stored mask" in row] == [True]
    refused = CliRunner().invoke(slmserver_app, f"report {line} --keep-spare --out out".split())
    assert "leave out --keep-spare" in refused.output
