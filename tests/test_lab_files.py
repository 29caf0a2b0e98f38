"""Traps, occupancy and intensities in the shapes that labs keep them in."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from labfiles import ARCHIVES, CONTAINERS, mat_5, mat_73, npz, xlsx
from slmclient import FileWarning, TrapFileError
from slmclient.trapfiles import read_intensities, read_occupied, read_traps

FOUR = np.array([[20.0, 20], [25, 20], [20, 25], [25, 25]])
NINE = np.array([[x, y] for y in (20.0, 25, 30) for x in (20.0, 25, 30)])
WEIGHTS = np.array([1, 0.8, 1.2, 1])
BITS = [True, False, True, True, False, False, True, True, True]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lab data.bin"


def text(path, content):
    path.write_text(content, "utf-8")
    return path


def xy(*arguments, **options):
    return read_traps(*arguments, **options).positions_um[:, :2].tolist()


def npy(path, spots):
    with path.open("wb") as file:
        np.save(file, spots)


EVERY_FORMAT = [
    npy,
    *CONTAINERS,
    lambda path, spots: np.savetxt(path, spots),
    lambda path, spots: text(path, json.dumps(spots.tolist())),
]


@pytest.mark.parametrize("write", EVERY_FORMAT)
def test_a_table_upright_or_on_its_side(path, write):
    write(path, spots=FOUR)
    assert xy(path) == FOUR.tolist()
    write(path, spots=NINE.T)
    assert xy(path) == NINE.tolist()
    assert xy(path, "y,x") == NINE[:, ::-1].tolist()
    write(path, spots=FOUR.T)
    with pytest.warns(FileWarning, match="read as 2 traps; pass --transpose"):
        assert read_traps(path).positions_um.tolist() == [[20, 25, 20], [20, 20, 25]]
    assert xy(path, "x,y,z,amplitude") == [[20, 25], [20, 20]]
    assert xy(path, transpose=True) == FOUR.tolist()
    write(path, spots=np.vstack([FOUR.T, [0, 0, 1, 1]]))
    with pytest.warns(FileWarning, match="read as 3 traps"):
        read_traps(path)


@pytest.mark.parametrize(
    "content",
    [
        "x,20,25,20,25\ny,20,20,25,25",
        ",0,1\n0,20,20\n1,25,20\n2,20,25\n3,25,25",
        '"","V1","V2"\n"1",20,20\n"2",25,20\n"3",20,25\n"4",25,25',
        "# by row and column, 2 rows\n# rows: 4\n# columns: 2\n20 20\n25 20\n20 25\n25 25",
    ],
)
def test_labels_and_numbering_are_not_traps(path, content):
    assert xy(text(path, content)) == FOUR.tolist()


@pytest.mark.parametrize(
    ("content", "expected", "doubt"),
    [
        ("0,1\n20.0,20.0\n25.0,20.0", [[20, 20], [25, 20]], "line 1 only numbers the columns"),
        ("0;1\n20,0;20,0\n25,0;20,0", [[20, 20], [25, 20]], "line 1 only numbers the columns"),
        ("0,1\n20,20\n25,20", [[0, 1], [20, 20], [25, 20]], "line 1 was read as a trap"),
        ("0,20.5,20\n1,25,20\n2,9,9", [[0, 20.5], [1, 25], [2, 9]], "--columns id,x,y"),
        ("# in camera pixels\n40,40\n50,40", [[40, 40], [50, 40]], "--pixels"),
        ("# units: mm\n0.02,0.03", [[0.02, 0.03]], "x_mm,y_mm"),
    ],
)
def test_a_doubt_is_reported(path, content, expected, doubt):
    with pytest.warns(FileWarning, match=doubt):
        assert xy(text(path, content)) == expected


def test_a_trap_at_0_1_is_kept(path):
    for content in ("0.0,1.0\n20.0,20.0", "x,y\n0,1\n20.0,20.0", "[[0, 1], [20.0, 20.0]]"):
        assert xy(text(path, content)) == [[0, 1], [20, 20]]


@pytest.mark.parametrize(
    "content",
    [
        "# col,row\n40,30\n50,30",
        "# row column\n30 40\n30 50",
        "X (px);Y (px)\n40;30\n50;30",
        "col,row,Remarks\n40,30,edge\n50,30,",
        "pixel_y,pixel_x\n30,40\n30,50",
        '{"col": [40, 50], "row": [30, 30]}',
    ],
)
def test_camera_pixels_are_never_taken_for_micrometres(path, content):
    with pytest.raises(TrapFileError, match="pass --pixels"):
        read_traps(text(path, content))
    assert xy(path, pixels=True) == [[40, 30], [50, 30]]


@pytest.mark.parametrize("write", CONTAINERS)
def test_one_of_several_tables_is_chosen_by_name(path, write):
    write(path, loading=NINE, target=FOUR)
    with pytest.raises(TrapFileError, match=r'loading, target could be.*"lab data.bin:loading"'):
        read_traps(path)
    assert xy(f"{path}:target") == FOUR.tolist()
    with pytest.raises(TrapFileError, match=r"no 'goal' in it; it has .*loading, target"):
        read_traps(f"{path}:goal")


@pytest.mark.parametrize("write", ARCHIVES)
def test_arrays_that_belong_together(path, write):
    write(path, coordinates=FOUR, weights=WEIGHTS, wavelength=813.0, note="abcd")
    with pytest.warns(FileWarning, match="weights has a value for each trap, and was not used"):
        assert (xy(path), read_traps(path).amplitudes) == (FOUR.tolist(), None)
    table = read_traps(f"{path}:coordinates,weights", "x,y,intensity")
    np.testing.assert_allclose(table.amplitudes**2, WEIGHTS)

    write(path, positions_mm=FOUR / 1e3, amplitudes=WEIGHTS, ids=np.array([7, 5, 3, 1]))
    table = read_traps(path)
    np.testing.assert_allclose(table.positions_um[:, :2], FOUR)
    assert (table.amplitudes.tolist(), table.ids.tolist()) == (WEIGHTS.tolist(), [7, 5, 3, 1])

    for shape in ((9,), (3, 3)):
        write(
            path, Y=NINE[:, 1].reshape(shape), X=NINE[:, 0].reshape(shape), z_nm=np.full(shape, 2e3)
        )
        assert read_traps(path).positions_um.tolist() == [[x, y, 2] for x, y in NINE]
    write(path, x=FOUR)
    assert xy(path) == FOUR.tolist()
    write(path, spots_px=FOUR)
    with pytest.raises(TrapFileError, match="--pixels"):
        read_traps(path)
    write(path, spots=FOUR, amplitudes=WEIGHTS[:3])
    with pytest.raises(TrapFileError, match=r"amplitudes has shape .* 4 traps"):
        read_traps(path)


def test_matlab_structs(path):
    for write in (mat_5, mat_73):
        write(path, run={"traps": {"x": FOUR[:, 0], "y": FOUR[:, 1]}, "name": "abcd"})
        assert xy(path) == xy(f"{path}:run.traps.x,run.traps.y") == FOUR.tolist()
    mat_5(path, traps=np.rec.fromarrays(FOUR.T.astype(object), names="x,y"))
    assert xy(path) == FOUR.tolist()
    mat_5(path, spots=FOUR + 1j)
    with pytest.raises(TrapFileError, match="is not a number"):
        read_traps(path)


def test_files_that_matlab_itself_saved(need):
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    need(folder.is_dir(), "SciPy's test data")
    for name in ("testdouble_7.4_GLNX86.mat", "testhdf5_7.4_GLNX86.mat"):
        np.testing.assert_allclose(read_intensities(folder / name), np.arange(9) * np.pi / 4)


def test_pickles_beside_the_numbers_are_left_alone(path):
    npz(path, spots=FOUR, settings={"power": 1})
    assert xy(path) == FOUR.tolist()
    npz(path, settings={"power": 1})
    with pytest.raises(TrapFileError, match="pickled objects are never read"):
        read_traps(path)


def test_a_sheet_as_people_lay_it_out(path):
    rows = [[None, f"site {k}", y * 1e3, str(x)] for k, (x, y) in enumerate(FOUR)]
    header = [None, "Name", "y\n(nm)", "X (µm)"]
    xlsx(path, Notes=[["Ask before changing"]], Traps=[["Run 3"], [], header, *rows])
    assert xy(path) == FOUR.tolist()


@pytest.mark.parametrize("cell", ["#N/A", "=1+1", datetime.date(2026, 5, 1)])
@pytest.mark.parametrize("row", [0, 2])
def test_no_row_of_a_sheet_is_dropped(path, cell, row):
    rows = FOUR.tolist()
    rows[row] = [cell, cell]
    for header in ([], [["x", "y"]]):
        xlsx(path, Traps=header + rows)
        with pytest.raises(TrapFileError, match=f"line {row + 1 + len(header)}"):
            read_traps(path)


@pytest.mark.parametrize(
    "content",
    [
        "101100111\n",
        "# shot 4\n101\n100\n111",
        "1011 0011 1",
        '{"occupied": "101100111"}',
        "WAHR;FALSCH;WAHR\nWAHR;FALSCH;FALSCH\nWAHR;WAHR;WAHR",
        "01 00 01 01 00 00 01 01 01",
        "site,occupied\n" + "".join(f"{k},{BITS[k]}\n" for k in reversed(range(9))),
        ",0\n" + "".join(f"{k},{bit}\n" for k, bit in enumerate(BITS)),
    ],
)
def test_occupancy_as_labs_log_it(path, content):
    assert read_occupied(text(path, content)) == read_occupied(path, range(9)) == BITS


def test_leading_zeros_are_empty_traps(path):
    assert read_occupied(text(path, "001")) == [False, False, True]
    assert read_occupied(text(path, "00\n01"), range(4)) == [False, False, False, True]


@pytest.mark.parametrize(
    "content",
    [
        "id,counts\n2,980\n0,1040\n1,1010",
        "Run\n\nCounts;Trap ID;Error\n980,0;2;31\n1040,0;0;32\n1010,0;1;32",
        "# id counts\n2 980\n0 1040\n1 1010",
        "x_um,y_um,intensity\n20,20,1040\n25,20,1010\n20,25,980",
        '{"ids": [2, 0, 1], "intensities": [980, 1040, 1010]}',
        '{"2": 980, "0": 1040, "1": 1010}',
        "counts,Remarks\n-,\n1040,checked\n1010,\n980,near the edge",
        "Site counts\n1040 1010\n980",
        "# counts, by id\n1040,1010\n980",
        "1040 1010 980".translate({ord(digit): ord(digit) + 0xFEE0 for digit in "01489"}),
        "# rows and columns\n1040 1010 980",
        "site, counts\n1040\n1010\n980",
        "Counts by site\n1040 1010 980",
    ],
)
def test_intensities_beside_their_ids_or_positions(path, content):
    assert read_intensities(text(path, content)) == [1040, 1010, 980]


def test_values_by_id_follow_the_traps_own_order(path):
    text(path, "id,counts\n12,980\n10,1040\n11,\n")
    np.testing.assert_equal(read_intensities(path, [13, 12, 11, 10]), [np.nan, 980, np.nan, 1040])
    for ids, message in [(None, "not 0 to 2"), ([10, 11, 13], "no trap has id 12")]:
        with pytest.raises(TrapFileError, match=message):
            read_intensities(path, ids)
    for content, message in [
        ("id,atom\n0,1\n0,0", "id 0 is there twice"),
        ("id,atom\n0,1", "no value for id 1"),
        ("id,atom\n0,1\n1,", "line 3"),
        ("id,before,after\n0,1,1\n1,1,0", "each of before, after could be"),
    ]:
        with pytest.raises(TrapFileError, match=message):
            read_occupied(text(path, content), [0, 1])


def test_a_column_with_decimal_commas(path):
    text(path, "Shift (MHz)\n−19,05\n−20,5\n−20\n")
    assert read_intensities(path, range(3)) == [-19.05, -20.5, -20]
    assert read_intensities(text(path, "19,5\n20,5"), range(4)) == [19, 5, 20, 5]
    with pytest.raises(TrapFileError, match="one decimal mark"):
        read_intensities(text(path, "980,5;1.040"))


@pytest.mark.parametrize("write", CONTAINERS)
def test_values_in_every_container(path, write):
    write(path, atoms=np.array(BITS))
    assert read_occupied(path) == BITS
    if write is xlsx:
        write(path, Sheet1=[["id", "counts"], [2, 980], [0, 1040], [1, 1010]])
    else:
        write(path, ids=[2, 0, 1], counts=[980.0, 1040, 1010], errors=[3.0, 3, 3], exposure=0.02)
    assert read_intensities(path) == [1040, 1010, 980]


def test_a_matlab_matrix_of_values_has_two_orders(path):
    mat_5(path, occupied=np.reshape(BITS, (3, 3)))
    with pytest.warns(FileWarning, match=r"row by row.*occupied\(:\)"):
        assert read_occupied(path) == BITS
