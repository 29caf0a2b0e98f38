import pytest

from slmdrivers import DriverError
from slmdrivers.meadowlark.header import read_header
from slmdrivers.meadowlark.lut import check_lut

GOOD_LUT = "".join(f"{grey} {800 + 4 * grey - 6 * (grey % 3 == 0)}\n" for grey in range(256))

_LONG = "unsigned bits, unsigned *n, int *ok, int nematic, int ram, int gpu, int most, char *lut"
_SHORT = "unsigned *n, int *ok"
_ARGUMENTS = {
    "A": (_LONG, "unsigned size, int wait, int pulse, unsigned ms"),
    "B": (_LONG, "unsigned size, int wait, int flip, int pulse, int refresh, unsigned ms"),
    "C": (_SHORT, "int wait, int flip, int pulse, unsigned ms"),
    "D": (_SHORT, "unsigned ms"),
    "E": (_SHORT, "unsigned size, int wait, int flip, int pulse, int refresh, unsigned ms"),
    "HDMI": ("void", "int is_8_bit"),
    "new": (_SHORT, "int wait, unsigned ms"),
}


def header(generation):
    create, write = _ARGUMENTS[generation]
    return f"""// © nobody. Once: Write_image(int board);
API void Create_SDK({create});
/* API void Create_SDK(int a, int b, int c);
 */
API int Write_image_twice(int board);
API int Write_image(int board,  // 1, 2, 3 (not 0)
                    unsigned char *image, {write});
API int Get_image_width(int board);
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("generation", "ABCDE")
def test_the_header_gives_the_generation(tmp_path, generation, encoding):
    (tmp_path / "h").write_text(header(generation), encoding, newline="\r\n")
    assert read_header(tmp_path / "h").generation == generation


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (header("HDMI"), 'HDMI SDK; use driver = "display"'),
        (header("new"), "unknown generation: Create_SDK takes 2 arguments and Write_image 4"),
        (header("A") + header("B"), "declares Write_image in several ways"),
        ("", "declares Create_SDK nowhere"),
    ],
    ids=["HDMI", "new", "two", "empty"],
)
def test_an_unclear_header_is_refused(tmp_path, text, message):
    (tmp_path / "h").write_text(text, "utf-8")
    with pytest.raises(DriverError, match=message):
        read_header(tmp_path / "h")


def complaint(path):
    try:
        check_lut(path)
    except DriverError as error:
        return str(error).removeprefix(f"driver.lut_file: {path}: ")
    return "usable"


LUTS = {
    "tabs": (GOOD_LUT.replace(" ", "\t").rstrip(), "usable"),
    "windows": (GOOD_LUT.replace("\n", " \r\n") + "\r\n", "usable"),
    "flat": ("".join(f"{grey} 4095\n" for grey in range(256)), "every drive code is 4095"),
    "short": (GOOD_LUT[: GOOD_LUT.index("200 1600")], "it has 200 rows"),
    "10-bit": ("".join(f"{grey} {grey}\n" for grey in range(1024)), "it has 1024 rows"),
    "title": ("grey code\n" + GOOD_LUT, "line 1 reads 'grey code'"),
    "commas": (GOOD_LUT.replace(" ", ","), "line 1 reads '0,794'"),
    "fraction": (GOOD_LUT.replace("\n2 808", "\n2 808.5"), "line 3 reads '2 808.5'"),
    "gap": (GOOD_LUT.replace("\n2 808", ""), "line 3 is for grey level 3, not 2"),
    "high": (GOOD_LUT.replace("\n2 808", "\n2 8080"), "line 3 has drive code 8080"),
    "marked": ("\ufeff" + GOOD_LUT, "the SDK needs plain ASCII"),
}


@pytest.mark.parametrize(("text", "verdict"), LUTS.values(), ids=LUTS)
def test_the_verdict_on_a_lut(tmp_path, text, verdict):
    (tmp_path / "a.lut").write_bytes(text.encode())
    assert complaint(tmp_path / "a.lut").startswith(verdict)


def test_a_missing_lut_is_named(tmp_path):
    assert complaint(tmp_path / "a.lut") == "No such file or directory"
