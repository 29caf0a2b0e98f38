import io
import json

import numpy as np
import pytest

from slmclient import TrapFileError
from slmclient.trapfiles import read_intensities, read_occupied, read_traps

TABLE = np.array([[1.5, -2.25, 0, 1, 7], [10, 20.125, -3, 0.5, 8], [-30, 4, 2.5, 2, 9]])
NAMES = ["x_um", "y_um", "z_um", "amplitude", "id"]
ROWS = "1.5,-2.25,0,1,7\n10,20.125,-3,0.5,8\n-30,4,2.5,2,9\n"
CSV = ",".join(NAMES) + "\n" + ROWS
EXCEL = "X (µm),Y (µm),Z (µm),Amplitude,ID\n" + ROWS
GERMAN = EXCEL.replace(",", ";").replace(".", ",")


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        (tmp_path / "traps").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_traps(tmp_path / "traps", columns)

    return read


SAME = {
    "clean": CSV,
    "no header": ROWS,
    **{
        name: EXCEL.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "greek mu": EXCEL.replace("µ", "μ"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": EXCEL.replace(",", "\t"),
    "spaces": EXCEL.replace(",", "   "),
    "comma and space": CSV.replace(",", ", "),
    "remarks": CSV.replace("id\n", "id,Remarks\n").replace("8\n", "8,near site 3\n"),
    "padded": CSV.replace(",", " , "),
    "quoted": "".join(f'"{line}"\n'.replace(",", '","') for line in CSV.splitlines()),
    "semicolons": GERMAN.encode("cp1252"),
    "semicolons, no header": GERMAN.partition("\n")[2],
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "sep line": "sep=;\n" + GERMAN,
    "title and gaps": "Run 3 of 5, 2026-01-02,,,,\n,,,,\n" + CSV.replace("7\n", "7\n\n,,,,\n"),
    "title with numbers": "Array,32,32\n\n" + CSV,
    "title, no header": "Loading pattern\n\n" + ROWS,
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "empty columns, no header": "".join(f",{line},,\n" for line in ROWS.splitlines()),
    "units row": "x,y,z,amplitude,id\nµm,µm,µm,,\n" + ROWS,
    "comments": "# 3 traps, 5 um\n" + CSV + "% the end\n",
    "minus signs": CSV.replace("-", "−"),
    "other order and units": "id,note,intensity,z_nm,y [mm],x\n"
    "7,a b,1,0,-0.00225,1.5\n8,,0.25,-3000,0.020125,10\n9,c,4,2500,0.004,-30",
    "pandas": ",x_um,y_um,z_um,amplitude,id\n"
    + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS.split())),
    "savetxt": saved(np.savetxt, TABLE),
    "savetxt header": saved(np.savetxt, TABLE[:, ::-1], header=" ".join(NAMES[::-1])),
    "savetxt mixed": saved(np.savetxt, TABLE[:, ::-1], delimiter=",", header=" ".join(NAMES[::-1])),
    "matlab ascii": "".join("".join(f"  {x: .7e}" for x in row) + "\r\n" for row in TABLE),
    "matlab writetable": "Var1,Var2,Var3,Var4,Var5\n" + ROWS,
    "npy": saved(np.save, TABLE),
    "npy column-major": saved(np.save, np.asfortranarray(TABLE, ">f4")),
    "npy records": saved(np.save, np.rec.fromarrays(TABLE.T[::-1], names=NAMES[::-1])),
    "json rows": json.dumps(TABLE.tolist()).encode("utf-16"),
    "json columns": json.dumps(dict(zip(NAMES, TABLE.T.tolist(), strict=True))),
    "json objects": json.dumps(
        {"traps": [dict(zip(NAMES, row, strict=True)) for row in TABLE.tolist()]}
    ),
    "json request": json.dumps(
        {"positions_um": TABLE[:, :3].tolist(), "amplitudes": [1, 0.5, 2], "ids": [7, 8, 9]}
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_traps_however_they_were_saved(read, content):
    table = read(content)
    np.testing.assert_allclose(table.positions_um, TABLE[:, :3], atol=1e-12)
    assert (table.amplitudes.tolist(), table.ids.tolist()) == ([1, 0.5, 2], [7, 8, 9])


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2",
        "1,5;2",
        "1,5 2",
        "1.5, 2",
        "[1.5, 2]",
        '{"x": 1.5, "y": 2}',
        '{"positions_um": [1.5, 2], "ids": []}',
        saved(np.save, [1.5, 2]),
    ],
)
def test_one_trap_with_no_optional_columns(read, content):
    table = read(content)
    assert (table.positions_um.tolist(), table.amplitudes, table.ids) == ([[1.5, 2, 0]], None, None)


def test_columns_can_be_named(read):
    for content in (
        "1,2,4\n3,4,9",
        "a,b,c\n1,2,4\n3,4,9",
        "x,y,z\n1,2,4\n3,4,9",
        "[[1,2,4],[3,4,9]]",
    ):
        table = read(content, "y, x, intensity")
        assert (table.positions_um.tolist(), table.amplitudes.tolist()) == (
            [[2, 1, 0], [4, 3, 0]],
            [2, 3],
        )
    assert read("x,y,counts\n1,2,4", "x,y,-").positions_um.tolist() == [[1, 2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no traps"),
        ("x,y\n", "no traps"),
        ("x,y\n1,2\n3", "line 3 has 1 values where 2"),
        ("x,y\n1,5,2,5", "line 2 has 4 values where 2"),
        ("x,y\n1,oops\n3,4", "line 2"),
        ("x,y\nnan,nan\n3,4", "line 2"),
        ("1,oops\n3,4", "line 1"),
        (",2\n3,4", "line 1"),
        ("n/a 2\n3 4", "line 1"),
        ("NaN 1\n3 4", "line 1"),
        ("x,y\n1,2\n#N/A,4", "line 3, column x: '#N/A' is not a number"),
        ("x,y,z\n1,2,3\n1,,3", "line 3, column y: it is empty"),
        ("x,y\n1,2\nTotal,2", "line 3, column x: 'Total'"),
        ("x,y\n1,1e999", "not a finite number"),
        ("x,y,amplitdue\n1,2,3", "column 'amplitdue' is not one of"),
        ("x_px,y_px\n1,2", "x_px"),
        ("x_px y_px\n1 2", "x_px"),
        ("# y_px x_px\n1 2", "y_px"),
        ("left,top\n1,2", "neither a trap nor a header"),
        ("row,column\n1,2", "pass --pixels"),
        ("x,z\n1,2", "no y_um column"),
        ("x,y,x\n1,2,3", "more than one x"),
        ("x,y,amplitude,intensity\n1,2,3,9", "both an amplitude and an intensity"),
        ("x,y,intensity\n1,2,-1", "line 2, column intensity: -1 is negative"),
        ("x,y,id\n1,2,1.5", "not a whole number"),
        ("x;y\n1,5;2.5", "one decimal mark"),
        ("x\ty\n1,250\t2", "decimals or thousands"),
        ("1,05,2,5", "both decimals and columns"),
        ("1 2 3 4 5 6\n" * 4, "each row is one trap.*--transpose"),
        ("[[1, 2], [3]]", "trap 1 has 1 values"),
        ("[[1, true]]", "trap 0, column y: True is not a number"),
        ('{"x": [1, 2], "y": [3]}', "x has 2, y has 1"),
        ('{"x": [1], "y": [3], "x": [2]}', "'x' is there twice"),
        ("[[1, 2],\n[3, 4],]", "line 2: this is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (saved(np.save, np.array([{}]), allow_pickle=True), "plain numbers"),
        (saved(np.save, TABLE)[:-5], "plain numbers"),
        (saved(np.save, np.ones((2, 2, 2))), "shape"),
        (saved(np.save, np.ones((2, 2), complex)), "not a number"),
        (saved(np.savez, TABLE)[:-30], "damaged, or not an .npz"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(TrapFileError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        "1 0\n0 1",
        "# shot 12\r\noccupied\r\nTRUE\r\nFALSE\r\nFALSE\r\nTRUE\r\n",
        "[[1, 0], [false, true]]",
        '{"occupied":\n[1, 0, 0, 1]}',
        "1.000e+00,0.000e+00,0.000e+00,1.000e+00",
        "1,0;0,0\n0,0;1,0",
    ],
)
def test_occupancy_files(tmp_path, text):
    (path := tmp_path / "atoms.txt").write_text(text)
    assert read_occupied(path) == [True, False, False, True]


@pytest.mark.parametrize("text", ["", "1 0 2", "1\nyes\n0", "0.5", "1\n#N/A\n1", "nan\n1"])
def test_occupancy_is_never_guessed(tmp_path, text):
    (path := tmp_path / "atoms.txt").write_text(text)
    with pytest.raises(TrapFileError, match=r"not 1, 0, true or false|no values"):
        read_occupied(path)


def test_intensity_files(tmp_path):
    (path := tmp_path / "counts.csv").write_text("counts\n1050,5;NaN\n9e2;3\n")
    np.testing.assert_equal(read_intensities(path), [1050.5, np.nan, 900, 3])
    path.write_text('"1,250.5"\n980')
    with pytest.raises(TrapFileError, match="a comma inside a number"):
        read_intensities(path)
