"""Lattices, judged by their distances and angles, and by the light that they make."""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from typer.testing import CliRunner

import oracle
from slmclient import TrapFileError
from slmclient.cli import app
from slmclient.patterns import Lattice
from slmclient.trapfiles import read_sites, read_traps
from slmserver.optics import Optics

PLANAR = ["square", "triangular", "honeycomb", "kagome"]
KINDS = [*PLANAR, "chain", "ring"]
ROOT_3 = np.sqrt(3)
PANEL = {"width": 256, "height": 192}


@pytest.fixture
def slmctl(tmp_path, monkeypatch):
    """Its endpoint leads nowhere, unless the line gives another."""
    monkeypatch.chdir(tmp_path)

    def slmctl(line, code=0):
        words = ["--connect", "inproc://nowhere", *line.split()]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return slmctl


def printed_um(slmctl, line):
    return np.array(json.loads(slmctl(f"{line} --dry-run --json").stdout)["positions_um"])


def as_complex(positions_um):
    return positions_um[:, 0] + 1j * positions_um[:, 1]


@pytest.mark.parametrize(
    ("kind", "gaps_deg", "second_shell", "area"),
    [
        ("square", [90] * 4, (np.sqrt(2), 4), 1),
        ("triangular", [60] * 6, (ROOT_3, 6), ROOT_3 / 2),
        ("honeycomb", [120] * 3, (ROOT_3, 6), 3 * ROOT_3 / 4),
        ("kagome", [60, 60, 120, 120], (ROOT_3, 4), 2 / ROOT_3),
    ],
)
def test_every_inner_site_has_the_textbook_neighbours(kind, gaps_deg, second_shell, area):
    lattice = Lattice(kind, 41, 38, spacing_um=3.7, angle_deg=17, center_um=(5, -9))
    sites = (as_complex(lattice.positions_um()) - (5 - 9j)) / 3.7
    for site in sites[np.abs(sites) < 8]:
        others = sites[sites != site] - site
        distances = np.abs(others)
        bonds_deg = np.sort(np.angle(others[distances < 1.001], deg=True))
        assert distances.min() == pytest.approx(1)
        assert sorted(np.diff(bonds_deg, append=bonds_deg[0] + 360)) == pytest.approx(gaps_deg)
        distance, count = second_shell
        assert np.sort(distances)[len(gaps_deg) :][:count] == pytest.approx(distance)
        assert np.sum(distances < distance + 0.001) == len(gaps_deg) + count
    assert np.pi * 15**2 / np.sum(np.abs(sites) < 15) == pytest.approx(area, rel=0.03)


@pytest.mark.parametrize("kind", PLANAR)
@pytest.mark.parametrize("columns", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5])
def test_thin_and_odd_shapes_are_corners_of_the_same_lattice(kind, columns, rows):
    small, large = Lattice(kind, columns, rows), Lattice(kind, 8)
    corner = large.sites()
    corner[rows:] = corner[:, columns:] = False
    positions_um, expected_um = small.positions_um(), large.positions_um(corner)
    np.testing.assert_allclose(
        positions_um - positions_um[0], expected_um - expected_um[0], atol=1e-12
    )
    if kind != "kagome":  # whose holes count towards its outline
        assert len(positions_um) == columns * rows
        np.testing.assert_allclose(positions_um.min(axis=0), -positions_um.max(axis=0), atol=1e-12)


def test_the_smallest_pieces_in_their_order():
    h = ROOT_3
    for lattice, expected in [
        (Lattice("square", 2, spacing_um=2), [-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]),
        (Lattice("chain", 3, spacing_um=2), [-2, 0, 2]),
        (Lattice("ring", 4, spacing_um=np.sqrt(2)), [1, 1j, -1, -1j]),
        (Lattice("ring", 1), [0]),
        (Lattice("triangular", 1, 3, spacing_um=2), [-0.5 - h * 1j, 0.5, -0.5 + h * 1j]),
        (Lattice("honeycomb", 3, 2, spacing_um=2), [-h - 1j, -2j, h - 1j, -h + 1j, 2j, h + 1j]),
    ]:
        np.testing.assert_allclose(as_complex(lattice.positions_um()), expected, atol=1e-12)
    assert pdist(Lattice("kagome", 2).positions_um()) == pytest.approx([5, 5, 5])


@pytest.mark.parametrize("count", [2, 3, 5, 12, 101])
def test_a_ring_s_neighbours_are_a_spacing_apart_on_a_circle(count):
    ring = Lattice("ring", count, spacing_um=4, center_um=(7, 2))
    sites = as_complex(ring.positions_um()) - (7 + 2j)
    np.testing.assert_allclose(np.abs(sites - np.roll(sites, 1)), 4)
    np.testing.assert_allclose(sites, abs(sites[0]) * np.exp(2j * np.pi * np.r_[:count] / count))


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_stretched_then_turned_then_placed_in_each_plane(kind):
    unit = Lattice(kind, 5, spacing_um=1).positions_um()
    placed = Lattice(
        kind, 5, spacing_um=(4, 6), angle_deg=25, center_um=(30, -8), planes_um=[12, -3]
    ).positions_um()
    expected = (4 * unit[:, 0] + 6j * unit[:, 1]) * np.exp(1j * np.radians(25)) + 30 - 8j
    np.testing.assert_allclose(as_complex(placed), np.tile(expected, 2))
    assert placed[:, 2].tolist() == [12] * len(unit) + [-3] * len(unit)


def test_a_quarter_turn_takes_x_exactly_to_y():
    assert Lattice("chain", 2, angle_deg=90).positions_um().tolist() == [[0, -2.5, 0], [0, 2.5, 0]]


@pytest.mark.parametrize("kind", KINDS)
def test_picked_sites_stay_exactly_where_they_were(kind):
    lattice = Lattice(kind, 7, spacing_um=(4.1, 5.3), angle_deg=2.5, center_um=(3, 1))
    sites = lattice.sites()
    picked = sites & (np.random.default_rng(1).random(sites.shape) < 0.6)
    for form in (picked, picked.astype(float), picked.astype(int).tolist()):
        np.testing.assert_array_equal(
            lattice.positions_um(form), lattice.positions_um()[picked[sites]]
        )


def test_a_margin_leaves_the_middle():
    for kind, count in (("square", 12), ("triangular", 12), ("honeycomb", 12), ("kagome", 10)):
        lattice = Lattice(kind, 8, 7)
        assert lattice.sites(2)[2:5, 2:6].sum() == lattice.sites(2).sum() == count
    assert Lattice("chain", 5).sites(margin=1).tolist() == [[0, 1, 1, 1, 0]]
    np.testing.assert_array_equal(
        Lattice("square", 6).positions_um(Lattice("square", 6).sites(1)),
        Lattice("square", 4).positions_um(),
    )


def test_each_plane_may_have_its_own_sites():
    chain = Lattice("chain", 2, planes_um=(0, 9))
    assert chain.positions_um([[[1, 0]], [[0, 1]]]).tolist() == [[-2.5, 0, 0], [2.5, 0, 9]]
    assert chain.positions_um([0, 1]).tolist() == [[2.5, 0, 0], [2.5, 0, 9]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lattice("hexagonal", 3), "one of square, triangular, honeycomb"),
        (lambda: Lattice([[1, 0]], 3), "one of square"),
        (lambda: Lattice("square", 0), "columns must be a whole number, 1 or more"),
        (lambda: Lattice("square", 3, 2.5), "rows must be a whole number"),
        (lambda: Lattice("ring", 6, 2), "a ring has one row"),
        (lambda: Lattice("square", 3, spacing_um=(5, 0)), "must not be 0"),
        (lambda: Lattice("square", 3, spacing_um=(1, 2, 3)), "one or two numbers"),
        (lambda: Lattice("square", 3, spacing_um="5"), "one or two numbers"),
        (lambda: Lattice("square", 3, angle_deg=np.nan), "the angle"),
        (lambda: Lattice("square", 3, center_um=(1, 2, 3)), "an x and a y"),
        (lambda: Lattice("square", 3, planes_um=[]), "one or more"),
        (lambda: Lattice("square", 3, planes_um=[4, 4.0]), "its own z"),
        (lambda: Lattice("square", 4, 9).sites(2), "leaves no site of 4 columns and 9 rows"),
        (lambda: Lattice("square", 4).sites(-1), "margin must be"),
        (lambda: Lattice("ring", 9).sites(1), "no margin"),
        (lambda: Lattice("square", 2, 1).positions_um([[1], [1]]), "has 1 column and 2 rows, and"),
        (lambda: Lattice("square", 2).positions_um([[1, 1], [1]]), "rows of one length"),
        (lambda: Lattice("square", 2).positions_um(["11", "10"]), "grid of 0 and 1"),
        (lambda: Lattice("square", 2).positions_um([[1, 0.5], [1, 1]]), "row 1, column 2 has 0.5"),
        (lambda: Lattice("square", 2).positions_um(np.zeros((2, 2))), "has no 1"),
        (lambda: Lattice("square", 2).positions_um(np.ones((3, 2, 2))), "each plane: 1, not 3"),
        (lambda: Lattice("kagome", 3).positions_um(np.ones((3, 3))), "row 2, column 2 is a hole"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_package_and_the_command_start_without_numpy():
    code = "import sys, slmclient, slmclient.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize(
    ("line", "columns", "rows", "spacing_um", "center_um"),
    [
        ("3", 3, 3, 5.0, (0, 0)),
        ("7 2 --spacing-um 4.1 --center-um 0.3 -17.7", 7, 2, 4.1, (0.3, -17.7)),
        ("4 --spacing-um -3.3", 4, 4, -3.3, (0, 0)),
        ("1 --spacing-um 0", 1, 1, 0.0, (0, 0)),
        ("--spacing-um 6 4", 4, 4, 6.0, (0, 0)),
        ("--spacing-um=6 4", 4, 4, 6.0, (0, 0)),
        ("--spacing-um 6 4 3", 4, 3, 6.0, (0, 0)),
        ("4 --spacing-um 6 3", 4, 3, 6.0, (0, 0)),
        ("--spacing-um 6 4 --center-um 1 2 3", 4, 3, 6.0, (1, 2)),
        ("--spacing-um 2 4 --spacing-um 6 3", 4, 3, 6.0, (0, 0)),
    ],
)
def test_a_square_grid_prints_to_the_last_digit(slmctl, line, columns, rows, spacing_um, center_um):
    xs, ys = (
        [middle + (k - (count - 1) / 2) * spacing_um for k in range(count)]
        for middle, count in zip(center_um, (columns, rows), strict=True)
    )
    traps = [f"{x},{y},1.5,1.0" for y in ys for x in xs]
    lines = ["x_um,y_um,z_um,amplitude,id", *(f"{trap},{k}" for k, trap in enumerate(traps))]
    assert slmctl(f"grid {line} --z-um 1.5 --dry-run").stdout.splitlines() == lines


@pytest.mark.parametrize(
    "line",
    [
        "2 2 --spacing-um 6 4",
        "2 --spacing-um 6 4.0",
        "--spacing-um 6 4 2 2",
        "2 --spacing-um=6 4 2",
    ],
)
def test_a_second_spacing_is_told_from_a_count(slmctl, line):
    assert printed_um(slmctl, f"grid {line}")[-1].tolist() == [3, 2, 0]
    assert slmctl(f"grid {line} --dry-run").stderr == ""


def test_a_negative_second_spacing_is_no_count(slmctl):
    assert printed_um(slmctl, "grid 2 --spacing-um 6 -4")[-1].tolist() == [3, -2, 0]


def test_a_count_that_could_be_a_spacing_gets_a_warning(slmctl):
    assert "or write 4.0" in slmctl("grid 2 --spacing-um 6 4 --dry-run").stderr
    assert slmctl("grid --spacing-um 6 4 --dry-run").stderr == ""


@pytest.mark.parametrize(
    "line", ["4 --lattice ring --spacing-um 5 7", "--spacing-um 5 7 4 --lattice=ring"]
)
def test_a_ring_takes_two_spacings_with_its_one_count(slmctl, line):
    widths_um = np.ptp(printed_um(slmctl, f"grid {line}"), axis=0)
    assert widths_um == pytest.approx([5 * np.sqrt(2), 7 * np.sqrt(2), 0])
    assert slmctl(f"grid {line} --dry-run").stderr == ""


@pytest.mark.parametrize("line", ["grid 3 --sites FILE", "set FILE", "set FILE --transpose"])
def test_the_sites_of_a_chain_may_be_a_column(slmctl, line):
    np.savetxt("sites.txt", [1, 1, 0])
    line = f"{line.replace('FILE', 'sites.txt')} --lattice chain --spacing-um 4"
    assert printed_um(slmctl, line).tolist() == [[-4, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("counts", [(1, 1), (2, 1), (1, 4), (2, 2), (6, 5), (11, 1)])
def test_printed_sites_read_back_by_grid_and_by_set(slmctl, kind, counts):
    columns, rows = counts if kind in PLANAR else (max(counts), 1)
    options = f"--lattice {kind} --spacing-um 4 5 --angle-deg -2.5 --planes-um -6 0 6"
    grid = f"grid {columns} {rows} {options}"
    expected_um = Lattice(
        kind, columns, rows, spacing_um=(4, 5), angle_deg=-2.5, planes_um=(-6, 0, 6)
    ).positions_um()
    Path("sites.txt").write_text(slmctl(f"{grid} --print-sites").stdout, "utf-16")
    for line in (grid, f"{grid} --sites sites.txt", f"set sites.txt {options}"):
        np.testing.assert_array_equal(printed_um(slmctl, line), expected_um)


def test_printed_sites_look_like_the_lattice(slmctl):
    drawing = "1 1 1 1\n 1 0 1 0\n1 1 1 1\n 0 1 0 1\n"
    assert slmctl("grid 4 --lattice kagome --print-sites").stdout == drawing
    reply = json.loads(slmctl("grid 3 --margin 1 --print-sites --json").stdout)
    assert reply == {"ok": True, "sites": [[0, 0, 0], [0, 1, 0], [0, 0, 0]]}


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("grid 3 --lattice hexagonal", 2, "honeycomb"),
        ("grid 3 --z-um 1 --planes-um 2 3", 2, "either"),
        ("grid 3 --sites ones.txt --margin 1", 2, "either"),
        ("grid 3 --planes-um", 2, "requires"),
        ("grid 3 --spacing-um", 2, "requires"),
        ("grid 3 2 --lattice chain", 1, "one row"),
        ("grid 3 --spacing-um nan --json", 1, '"bad_traps"'),
        ("grid 3 --margin 2", 1, "leaves no site"),
        ("grid 3 --sites none.txt --json", 1, '"bad_file"'),
        ("grid 3 --sites ones.txt", 1, "ones.txt: the grid has 2 columns and 2 rows"),
        ("grid 2 --sites ones.txt --lattice kagome", 1, "ones.txt: row 2, column 2 is a hole"),
        ("set ones.txt --lattice kagome", 1, "--lattice is for a grid of 0 and 1, and so needs"),
        ("set ones.txt --planes-um 0", 1, "needs --spacing-um"),
        ("move --pattern a --angle-deg 3", 2, "--angle-deg is for a trap file"),
    ],
)
def test_slmctl_names_a_mistake(slmctl, line, code, message):
    Path("ones.txt").write_text("1 1\n1 1\n")
    assert message in slmctl(line, code).output


@pytest.mark.parametrize("rows", [1, 2, 3, 4])
@pytest.mark.parametrize(("corner", "separator"), [(",", ","), ("\t", "\t"), ("  ", " ")])
@pytest.mark.parametrize("numbered", [True, False])
def test_a_data_frame_s_row_numbers_are_not_sites(tmp_path, rows, corner, separator, numbered):
    sites = [[0, 1, 1, 1], [1, 1, 0, 1], [1, 0, 1, 1], [1, 1, 1, 0]][:rows]
    lines = [
        separator.join(map(str, [number if numbered else "", *row]))
        for number, row in enumerate(sites)
    ]
    (file := tmp_path / "sites.csv").write_text(
        "\n".join([corner + separator.join("0123"), *lines])
    )
    np.testing.assert_array_equal(read_sites(file, Lattice("square", 4, rows)), sites)


@pytest.mark.parametrize("indent", [None, 2])
def test_sites_printed_as_json_read_back(slmctl, indent):
    grid = "grid 5 4 --lattice kagome"
    reply = json.loads(slmctl(f"{grid} --margin 1 --print-sites --json").stdout)
    Path("sites.json").write_text(json.dumps(reply, indent=indent, sort_keys=True))
    for line in (f"{grid} --sites sites.json", "set sites.json --lattice kagome --spacing-um 5"):
        np.testing.assert_array_equal(
            printed_um(slmctl, line), printed_um(slmctl, f"{grid} --margin 1")
        )
    Path("traps.json").write_text(slmctl(f"{grid} --dry-run --json").stdout)
    assert 'under "sites"' in slmctl(f"{grid} --sites traps.json", 1).output


@pytest.mark.parametrize("file", ["stack.json", "stack.txt", "stack.npy"])
def test_a_stack_of_grids_is_not_read_as_one_tall_grid(slmctl, file):
    stack = np.array([[[1, 0], [1, 1]], [[1, 1], [0, 1]]])
    Path("stack.json").write_text(json.dumps(stack.tolist(), indent=1))
    Path("stack.txt").write_text(str(stack))
    np.save("stack.npy", stack)
    line = f"set {file} --spacing-um 5 --planes-um 0 9 --dry-run"
    assert "one grid of 0 and 1" in slmctl(line, 1).output


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line", ["set FILE --spacing-um 5", "grid 4 ROWS --sites FILE"])
def test_shifted_rows_get_a_warning_if_their_lattice_is_forgotten(slmctl, kind, line):
    rows = 3 if kind in PLANAR else 1
    drawing = slmctl(f"grid 4 {rows} --lattice {kind} --print-sites").stdout
    Path("sites.txt").write_text(f"# Targets\n{drawing}", newline="\r\n")
    line = line.replace("FILE", "sites.txt").replace("ROWS", str(rows)) + " --dry-run"
    assert slmctl(f"{line} --lattice {kind}").stderr == ""
    is_shifted = kind in ("triangular", "kagome")
    assert ("pass --lattice triangular or kagome" in slmctl(line).stderr) == is_shifted


def test_files_pick_sites_in_python(tmp_path):
    np.save(file := tmp_path / "sites.npy", [[1, 1], [1, 0]])
    triangle_um = read_traps(file, spacing_um=4, lattice="triangular").positions_um
    assert pdist(triangle_um) == pytest.approx([4, 4, 4])
    assert read_sites(file, Lattice("kagome", 2)).tolist() == [[True, True], [True, False]]
    with pytest.raises(TrapFileError, match=r"sites\.npy: a chain has one row"):
        read_traps(file, spacing_um=4, lattice="chain")


def assert_lit(rig, traps_um, dark_um):
    """The mask that the panel got makes even traps here, and next to no light there."""
    field = oracle.mask_field(Optics(**PANEL), rig.slm.frames[-1].mask, [*traps_um, *dark_um])
    lit, dark = np.split(np.abs(field) ** 2, [len(traps_um)])
    assert oracle.uniformity(field[: len(traps_um)]) > 0.97
    assert lit.sum() > 0.6
    assert dark.max() < 0.25 * lit.min()


@pytest.mark.parametrize("kind", KINDS)
def test_the_light_is_on_the_sites_and_not_between_them(slmctl, slm_rig, kind):
    options = "--spacing-um 6 --angle-deg 10 --center-um 25 -20"
    slmctl(f"grid 6 --lattice {kind} {options} --connect {slm_rig.endpoint}")
    traps_um = Lattice(kind, 6, spacing_um=6, angle_deg=10, center_um=(25, -20)).positions_um()
    first, second = np.nonzero(np.triu(np.isclose(cdist(traps_um, traps_um), 6)))
    assert_lit(slm_rig, traps_um, (traps_um[first] + traps_um[second]) / 2)


@pytest.mark.parametrize("end", ["targets.csv", "sites.txt OPTIONS"])
def test_a_loaded_kagome_lattice_is_sorted_into_its_middle(slmctl, slm_rig, end):
    options = "--lattice kagome --spacing-um 6 --angle-deg 2.5 --center-um 30 25 --planes-um 2"
    grid, connect = f"grid 7 5 {options}", f"--connect {slm_rig.endpoint}"
    slmctl(f"{grid} {connect}")
    loading_um = slm_rig.client.get_traps().positions_um
    Path("targets.csv").write_text(slmctl(f"{grid} --margin 1 --dry-run").stdout)
    Path("sites.txt").write_text(slmctl(f"{grid} --margin 1 --print-sites").stdout)
    np.savetxt("occupied.txt", np.arange(len(loading_um)) % 3 > 0, "%d")
    slmctl(f"rearrange occupied.txt {end.replace('OPTIONS', options)} {connect}")
    is_target = cdist(loading_um, slm_rig.client.get_traps().positions_um).min(axis=1) == 0
    assert Counter(is_target) == {True: 10, False: 18}
    assert_lit(slm_rig, loading_um[is_target], loading_um[~is_target])


def test_the_commands_of_the_manual_run(slmctl, slm_rig):
    page = (Path(__file__).parents[1] / "docs/how-to/lattices.md").read_text("utf-8")
    for line in re.findall(r"(?m)^slmctl (.*)", page):
        command, _, file = line.partition(" > ")
        printed = slmctl(f"{command} --connect {slm_rig.endpoint}").stdout
        if file:
            Path(file).write_text(printed)
    assert len(slm_rig.slm.frames) == 3
    assert f"```text\n{Path('sites.txt').read_text()}```" in page
