"""Shots with spare atoms, detours and species, in which the atoms know only the simulated light."""

import asyncio
import json

import msgpack
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from typer.testing import CliRunner

import oracle
import scaled_lab
from slmclient import RequestError
from slmclient.artiq import Controller
from slmclient.cli import app as slmctl_app
from slmserver.cli import app as slmserver_app
from slmserver.solver import Optics

# A lab's spots of 1 um, from a quarter of the panel.
LENS = {"wavelength_nm": 813.0, "focal_length_mm": 4.35, "beam_radius_mm": 1.75}
OPTICS = Optics(width=256, height=256, **LENS)
CENTRE_UM = np.array([40.0, 10, 0])
SITES_UM, TARGETS_UM = oracle.grid(8, 8) + CENTRE_UM, oracle.grid(4, 4) + CENTRE_UM
CHEQUERED = np.indices((4, 4)).sum(axis=0).ravel() % 2
PROBES_UM = 0.25 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


@pytest.fixture
def slm_config():
    return {
        "slm": {"width": 256, "height": 256},
        "optics": LENS,
        "solver": {"backend": "cpu", "hold_efficiency": 0.65, "parking_um": [[-60.0, 75.0]]},
        "driver": {"history_frames": 400},
    }


def ride(rig, move, atoms_um):
    """Each atom climbs to the nearest peak of each mask. Returns its places and its light."""
    places_um, light = [], []
    for frame in rig.slm.frames[-move.frames - 1 :]:
        for _ in range(3):
            points_um = (atoms_um[:, None] + PROBES_UM).reshape(-1, 3)
            seen = np.abs(oracle.mask_field(OPTICS, frame.mask, points_um, np.float32)) ** 2
            middle, ahead, behind = np.split(np.log(seen).reshape(-1, 5), [1, 3], axis=1)
            uphill = (ahead - behind) / 2 / np.maximum(2 * middle - ahead - behind, 0.2)
            atoms_um = atoms_um + np.pad(0.25 * uphill.clip(-1.5, 1.5), [(0, 0), (0, 1)])
        places_um.append(atoms_um)
        light.append(seen[::5])
    return np.array(places_um), np.array(light)


def image(client, atoms_um):
    """The atom in each trap, or -1."""
    distances_um = cdist(client.get_traps().positions_um, atoms_um)
    return np.where(distances_um.min(axis=1) < 0.15, distances_um.argmin(axis=1), -1)


@pytest.mark.slow
@pytest.mark.parametrize("two_species", [False, True])
def test_a_second_round_fills_the_holes_that_losses_leave(slm_rig, two_species):
    client, rng = slm_rig.client, np.random.default_rng(4)
    client.set_traps(SITES_UM)
    atoms_um, kinds = rng.permutation(SITES_UM)[:30], np.arange(30) % 2 * two_species
    wanted, depth = CHEQUERED * two_species, 0.65 / 64

    def sort(atoms_um, kinds, **keys):
        held = image(client, atoms_um)
        if two_species:
            keys |= {"species": kinds[held], "target_species": wanted, "detour": True}
        move = client.rearrange(held >= 0, TARGETS_UM, **keys)
        record = client.wait(move)
        assert (record.outcome, record.warnings) == ("done", [])
        assert move.ids == client.get_traps().ids.tolist()
        places_um, light = ride(slm_rig, move, atoms_um)
        kept = light[-1] > depth / 2
        assert light[:, kept].min() > 0.85 * depth
        assert min(pdist(at_um[kept]).min() for at_um in places_um) > 1.4
        held = image(client, places_um[-1])
        assert held[:16].min() >= 0
        assert kinds[held[:16]].tolist() == wanted.tolist()
        return places_um, held, kept

    places_um, held, kept = sort(atoms_um, kinds, keep_spare=True)
    assert kept.all()
    assert sorted(held) == list(range(30))
    assert cdist(places_um[-1, held[16:]], TARGETS_UM).min() > 4.8

    survivors = np.delete(held, [5, 6, 15, 20])  # so the first 13 are in place
    places_um, held, kept = sort(places_um[-1, survivors], kinds[survivors])
    assert kept.sum() == 16
    stirred = np.ptp(places_um[:, :13], axis=0).max(axis=1) > 0.5
    assert stirred.sum() <= (0 if two_species else 1)
    np.testing.assert_allclose(slm_rig.slm.intensity(TARGETS_UM), depth, rtol=0.03)
    others_um = SITES_UM[cdist(SITES_UM, TARGETS_UM).min(axis=1) > 0]
    assert slm_rig.slm.intensity(others_um).max() < 0.25 * depth


def test_two_atoms_swap_around_the_zeroth_order(slm_rig):
    client, offset_um = slm_rig.client, np.array([-30.0, 8, 0])
    client.calibrate(offset_um=offset_um)
    pair_um = np.array([[-6, 0, 0], [6, 0, 0]]) - offset_um
    client.set_traps(pair_um)
    with pytest.raises(RequestError, match=r"id 0 and id 1 would merge.*detour"):
        client.move(pair_um[::-1])
    move = client.move(pair_um[::-1], detour=True, within_layers=True)
    assert client.wait(move).outcome == "done"
    places_um, light = ride(slm_rig, move, pair_um + offset_um)  # from the zeroth order
    np.testing.assert_allclose(places_um[-1], places_um[0, ::-1], atol=0.1)
    assert np.linalg.norm(places_um, axis=2).min() > 2.9
    assert light.min() > 0.85 * light[0].min()


def test_the_client_sends_no_new_key_unasked(slm_rig, monkeypatch):
    (client := slm_rig.client).set_traps([[30, 10]])
    sent, packb = set(), msgpack.packb

    def noting(message, **options):
        sent.update(message if "op" in message else ())
        return packb(message, **options)

    monkeypatch.setattr(msgpack, "packb", noting)
    client.wait(client.rearrange([1], [[31, 10]], keep_spare=False, detour=False))
    client.wait(client.move([[30, 10]], detour=False, within_layers=False))
    assert {"target_um", "positions_um"} <= sent
    assert not sent & {"detour", "keep_spare", "species", "target_species", "within_layers"}


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Of a row whose two species must pass each other, with an empty trap and a spare atom."""
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "sites.csv": "x,y,amplitude\n30,10,1\n35,10,1\n40,10,0\n55,10,1\n",
        "occupied.txt": "1101",
        "species.txt": "87 133 nan 133",
        "targets.csv": "x,y\n30,10\n35,10\n",
        "back.csv": "x,y,id\n30,10,0\n35,10,1\n",
        "wanted.json": "[133, 87]",
    }.items():
        (tmp_path / name).write_text(text)


def test_slmctl_takes_the_keys(slm_rig, files):
    def slmctl(line):
        result = CliRunner().invoke(slmctl_app, [*line.split(), "--connect", slm_rig.endpoint])
        return result.exit_code, result.output

    slmctl("set sites.csv")
    line = "rearrange occupied.txt targets.csv --species species.txt --target-species wanted.json"
    code, output = slmctl(line)
    assert (code, "id 1 and id 0 would merge" in output) == (1, True)
    code, output = slmctl(f"{line} --detour --keep-spare --json")
    assert (code, json.loads(output)["ids"]) == (0, [1, 0, 3])
    assert slm_rig.slm.intensity([[30, 10], [35, 10], [55, 10]]).min() > 0.2
    assert slmctl("move back.csv")[0] == 1
    assert slmctl("move back.csv --detour --within-layers")[0] == 0


def test_the_artiq_controller_takes_the_keys(slm_rig):
    async def shot(slm):
        await slm.set_traps([[30, 10], [35, 10], [55, 10]])
        keys = {"species": np.array([0, 1, 1]), "target_species": [1, 0], "detour": True}
        move = await slm.rearrange([1, 1, 1], [[30, 10], [35, 10]], keep_spare=True, **keys)
        return move["ids"], (await slm.wait())["outcome"]

    assert asyncio.run(shot(Controller(slm_rig.endpoint))) == ([1, 0, 2], "done")


@pytest.mark.slow
def test_report_takes_the_keys(files, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    (tmp_path / "lab.toml").write_text(
        "[slm]\nwidth = 128\nheight = 128\n[optics]\nfocal_length_mm = 2.6\n"
    )
    line = "report sites.csv targets.csv --config lab.toml --out out --atoms 16 --refresh-ms 0.02"
    line += " --keep-spare --trap-species species.txt --target-species wanted.json"
    for more, problem in [("", "need --rearrange"), (" --rearrange", "would merge")]:
        assert problem in CliRunner().invoke(slmserver_app, (line + more).split()).output
    result = CliRunner().invoke(slmserver_app, f"{line} --rearrange --detour".split())
    assert result.exit_code == 0, result.output
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["settings"]["traps"] == 3
    assert 5.3 < results["settings"]["path_max_um"] < 9  # more than the straight 5 um
    assert len(results["sweep"]) > 2


SPECIES = np.random.default_rng(0).choice([87, 133], 100)
FEW_UM, WANTED = scaled_lab.SITES_UM[[44, 45, 54, 55]], np.array([87, 133, 133, 133])


@pytest.mark.parametrize("slm_config", [scaled_lab.config() | {"sequences": {"memory_mb": 20}}])
def test_species_outlast_a_refusal_and_another_order_of_the_targets(slm_rig):
    client, keys = slm_rig.client, {"keep_spare": True, "detour": True}
    client.set_traps(scaled_lab.SITES_UM)
    kinds = {"species": SPECIES, "target_species": WANTED}
    first = client.rearrange(np.arange(100) % 5 == 0, FEW_UM, **kinds, **keys)
    client.wait(first)
    everyone, swapped = [1] * len(first.ids), {"target_species": 220 - WANTED}
    swapped["species"] = 220 - SPECIES[first.ids]
    more = {"prepare": True, "fade_frames": 5000, "amplitudes": [1, 1, 1, 0.9]}
    with pytest.raises(RequestError, match="no_memory"):
        client.rearrange(everyone, FEW_UM, **swapped, **keys, **more)
    second = client.rearrange([0, 0] + everyone[2:], FEW_UM[::-1] + 1e-9, **keys)
    client.wait(second)
    assert SPECIES[second.ids[:4]].tolist() == WANTED[::-1].tolist()

    third = client.rearrange([1] * len(second.ids), FEW_UM[:3], detour=True)
    assert any("give species" in warning for warning in third.warnings)


@pytest.mark.parametrize(
    "slm_config", [scaled_lab.config(hold_efficiency=0.6, parking_um=[[45.0, 70.0]])]
)
def test_amplitudes_on_another_scale_than_the_spare_atoms_get_a_warning(slm_rig):
    slm_rig.client.set_traps(scaled_lab.SITES_UM)
    for amplitude, warned in (0.5, True), (1.0, False):
        keys = {"keep_spare": True, "prepare": True}
        move = slm_rig.client.rearrange(np.arange(100) % 9 == 0, FEW_UM, [amplitude] * 4, **keys)
        assert any("4 times as deep" in warning for warning in move.warnings) == warned


@pytest.mark.parametrize("slm_config", [scaled_lab.config()])
def test_the_targets_get_their_measured_gains_beside_spare_atoms(slm_rig):
    client, seen = slm_rig.client, np.array([1.0, 1.3, 1.0, 0.8])
    client.set_traps(FEW_UM)
    client.feedback(seen)
    client.set_traps(scaled_lab.SITES_UM + [1.5, 1.5, 0], ids=range(10, 110))
    client.wait(client.rearrange(np.arange(100) % 9 == 0, FEW_UM, keep_spare=True))
    assert oracle.uniformity(slm_rig.slm.field(FEW_UM) * np.sqrt(seen)) > 0.98
