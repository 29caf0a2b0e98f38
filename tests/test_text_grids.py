"""Titles, blank rows, separators and missing cells, which every kind of text grid reads alike."""

import numpy as np
import pytest
from typer.testing import CliRunner

from labfiles import CONTAINERS
from slmclient import FileWarning, TrapFileError
from slmclient.calibration_files import read_beam_amplitude
from slmclient.cli import app
from slmclient.imaging import ImageError, read_image, read_images
from slmclient.trapfiles import read_intensities, read_occupied, read_traps

NUMBERS = [[12.5, 7.0, 3.25], [40.0, 9.5, 8.0], [31.0, 2.75, 6.0], [18.0, 21.0, 5.5]]
SITES = [[1, 1, 0, 1, 0], [0, 1, 0, 0, 1], [1, 0, 0, 1, 1]]
SITES_UM = [[-8, -3], [-4, -3], [4, -3], [-4, 0], [8, 0], [-8, 3], [4, 3], [8, 3]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="grid.txt"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


# Each reader, with what it is given, and what it must find.
READERS = {
    "traps": (lambda path: read_traps(path).positions_um, NUMBERS, NUMBERS),
    "image": (read_image, NUMBERS, NUMBERS),
    "list": (lambda path: read_intensities(path, range(12)), NUMBERS, np.ravel(NUMBERS)),
    "table": (read_intensities, [["id", "counts"], [1, 870.5], [0, 912]], [912, 870.5]),
    "occupancy": (read_occupied, [["id", "occupied"], [2, 0], [0, 1], [1, 1]], [1, 1, 0]),
    "sites": (
        lambda path: read_traps(path, spacing_um=(4, 3)).positions_um[:, :2],
        SITES,
        SITES_UM,
    ),
}
SAVED = {
    "plain": lambda text: text,
    "title and blank row": lambda text: "Tuesday run 7,,\n,,\n" + text,
    "blank rows within and below": lambda text: text.replace("\n", "\n,,\n", 1) + ",,\n\n",
    "comments": lambda text: "# before cooling\n" + text + "% that is all\n",
    "semicolons": lambda text: "Run 7;;\n;;\n" + text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "doubled tabs": lambda text: text.replace(",", "\t\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "empty columns": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("reader", READERS)
def test_every_reader_takes_every_layout(file, reader, saved):
    read, rows, expected = READERS[reader]
    np.testing.assert_array_equal(read(file(SAVED[saved](as_csv(rows)))), expected)


@pytest.mark.parametrize("saved", ["plain", "comments", "tabs", "spaces"])
def test_a_map_of_the_panel_takes_the_layouts_without_empty_cells(file, saved):
    np.testing.assert_array_equal(read_beam_amplitude(file(SAVED[saved](as_csv(NUMBERS)))), NUMBERS)


def test_the_empty_edges_of_a_map_are_pixels(file):
    """Without them, a beam that was measured only in the middle would move on the panel."""
    beam = np.pad([[1, 2, 1], [2, 9, 2], [1, 2, 1]], ((1, 2), (2, 1)))
    text = as_csv(np.where(beam, beam.astype(str), ""))
    np.testing.assert_array_equal(read_beam_amplitude(file("Tuesday run 7\n" + text)), beam)


@pytest.mark.parametrize("missing", ["n/a", "N/A", "#N/A", "nan", "NA", ""])
def test_a_missing_cell_is_nan_even_in_the_first_place(file, missing):
    path = file(f"{missing},21,33\n14,25,36\n")
    np.testing.assert_array_equal(read_image(path), [[np.nan, 21, 33], [14, 25, 36]])
    np.testing.assert_array_equal(read_intensities(path), [np.nan, 21, 33, 14, 25, 36])
    assert np.isnan(read_intensities(file(f"id,shift\n0,{missing}\n1,4.2\n"))).tolist() == [1, 0]


@pytest.mark.parametrize("read", [read_image, read_beam_amplitude, read_intensities, read_traps])
def test_a_row_whose_first_cell_is_spoilt_is_no_title(file, read):
    with pytest.raises(ValueError, match=r"line 1.*overflow"):
        read(file("overflow,21,33\n14,25,36\n17,28,39\n"))


@pytest.mark.parametrize("separator", ";\t")
def test_points_that_could_mark_thousands_are_refused(file, separator):
    def read(text):
        return read_image(file(text.replace(";", separator)))

    with pytest.raises(ImageError, match=r"line 2.*thousands"):
        read("870;905\n1.204;998\n")
    assert read("0;1.125\n1.204;2\n")[1, 0] == 1.204
    numbered = "".join(f"{row};499.125;501.250\n" for row in range(1, 129))
    assert read(numbered).tolist() == 128 * [[499.125, 501.25]]


SLOPES = {
    "cone": np.hypot,
    "tilt": lambda y, x: y + 0.1 * x,
    "steep tilt": lambda y, x: 1.5 * y + x,
    "saddle": lambda y, x: (y + 1) * (x + 1),
    "sawtooth": lambda y, x: (y + x) % 12,
}


@pytest.mark.parametrize("slope", SLOPES)
@pytest.mark.parametrize("read", [read_image, read_beam_amplitude])
def test_the_edge_of_a_slope_is_no_numbering(file, read, slope):
    pixels = SLOPES[slope](*np.indices((24, 12)))
    text = as_csv([f"{value:g}" for value in row] for row in pixels)
    np.testing.assert_allclose(read(file(text)), pixels, 1e-5)


def test_numbering_is_found_beside_a_dark_edge(file):
    """A photon counter's first row and column may well be all zero."""
    image = np.pad(np.random.default_rng(2).poisson(1, (7, 7)), 1)
    rows = [[k, *row] for k, row in enumerate(image)]
    for table in (rows, [["", *range(9)], *rows]):
        np.testing.assert_array_equal(read_image(file(as_csv(table))), image)


def test_a_cameras_row_numbers_and_settings_are_not_pixels(file, tmp_path):
    stack = np.random.default_rng(1).integers(300, 340, (6, 7, 8))
    settings = "\n\nDate and Time:   Mon Jan 5 09:14:02 2026\nExposure Time (secs):   0.03\n"

    def numbered(image, start, separator):
        rows = ([start + k, *row] for k, row in enumerate(image))
        return as_csv(rows).replace(",", separator)

    for shot, image in enumerate(stack):
        text = numbered(image, shot % 2, " ,\t"[shot % 3])
        file([text, text + settings, settings + text][shot // 2], f"shot{shot}.asc")
    file("The shutter stuck once.", "notes.txt")
    np.testing.assert_array_equal(read_images(tmp_path), stack)
    kinetic = "".join(numbered(image, 1, "\t") for image in stack)
    np.testing.assert_array_equal(read_images(file(kinetic)), stack)
    frame = as_csv([["", *range(8)]]) + numbered(stack[0], 0, ",")  # as pandas saves it
    np.testing.assert_array_equal(read_image(file(frame)), stack[0])
    ramp = np.add.outer(np.arange(6), np.arange(7))
    np.testing.assert_array_equal(read_image(file(as_csv(ramp))), ramp)
    with pytest.raises(ImageError, match="line 2 has 2 of 3"):
        read_image(file("5,6,7\n8,9\n1,2,3\n"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("id\n3\n5\n8\n", "only id,"),
        ("Run 7\nID\n3\n5\n8\n", "only ID,"),
        ("x_um,y_um\n1.5,2\n3,4\n5,6\n", "only x_um, y_um,"),
        ("id,counts\n3\n5\n8\n", "only id,"),
        ("Run 7\nsite\tcounts\n8\n3\n5\n", "only site,"),
    ],
)
@pytest.mark.parametrize("read", [read_intensities, read_occupied])
def test_ids_or_positions_alone_are_not_values(file, read, text, names):
    with pytest.raises(TrapFileError, match=names):
        read(file(text), [3, 5, 8])


def test_a_list_of_traps_is_not_a_measurement(file):
    listed = CliRunner().invoke(app, ["grid", "2", "--dry-run"]).stdout  # as `traps` prints it
    with pytest.raises(TrapFileError, match="only x_um, y_um, z_um, amplitude, id,"):
        read_intensities(file(listed), range(4))


@pytest.mark.parametrize("shape", [(4, 4), (4, 6), (3, 3), (5, 2), (7, 5), (1, 9), (12, 12)])
def test_a_grid_of_0_and_1_needs_a_spacing(file, shape):
    sites = np.indices(shape).sum(axis=0) % 3 > 0
    path = file(as_csv(sites.astype(int)).replace(",", " "))
    with pytest.raises(TrapFileError, match="pass --spacing-um"):
        read_traps(path)
    positions_um = read_traps(path, spacing_um=2.5, center_um=(30, -10)).positions_um
    first_um = np.array([30, -10]) - 1.25 * (np.array(shape[::-1]) - 1)
    np.testing.assert_allclose(positions_um[:, :2], first_um + 2.5 * np.argwhere(sites)[:, ::-1])


def test_a_grid_of_0_and_1_in_other_forms(file, tmp_path):
    paths = [file(str(SITES), "json"), file(as_csv(SITES).replace(",", ""), "bits")]
    for save in CONTAINERS:
        save(path := tmp_path / save.__name__, pattern=np.array(SITES))
        paths.append(path)
    for path in paths:
        assert read_traps(path, spacing_um=[4, 3]).positions_um[:, :2].tolist() == SITES_UM


def test_what_is_no_grid_of_0_and_1(file):
    for text, options, message in [
        ("1 0\n0 2", {"spacing_um": 4}, "row 2, column 2 has 2"),
        ("0 0\n0 0", {"spacing_um": 4}, "has no 1"),
        ("1 0\n0 1", {"spacing_um": (4, 0)}, "positive"),
        ("1 0\n0 1", {"spacing_um": 4, "pixels": True}, "do not apply"),
        ("5 6\n7 8", {"center_um": (4, 0)}, "needs --spacing-um"),
    ]:
        with pytest.raises(TrapFileError, match=message):
            read_traps(file(text), **options)
    with pytest.warns(FileWarning, match="read as positions"):
        assert len(read_traps(file("0 0\n1 0\n1 1")).positions_um) == 3
    assert len(read_traps(file("0 0 0\n1 0 0\n1 1 0"), "x,y,z").positions_um) == 3


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ("--spacing-um 4 FILE", "-8.0,-4.0"),
        ("FILE --spacing-um=4", "-8.0,-4.0"),
        ("FILE --spacing-um 4 3 --center-um 20 -5", "12.0,-8.0"),
    ],
)
def test_slmctl_takes_one_spacing_or_two(file, options, first):
    words = [str(file(as_csv(SITES))) if word == "FILE" else word for word in options.split()]
    lines = CliRunner().invoke(app, ["set", *words, "--dry-run"]).stdout.splitlines()
    assert len(lines) == 1 + len(SITES_UM)
    assert lines[1].startswith(first)
