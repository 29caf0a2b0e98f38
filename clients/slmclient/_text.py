"""Text files as Windows, spreadsheets and editors save them."""

import codecs
import io
import re
import sys

NOT_TEXT = "this is not a text file"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, otherwise: str = NOT_TEXT) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or cp1252, with plain newlines. Raises ValueError for binary."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"{otherwise}, or it is damaged {encoding}") from None
        text = data.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(otherwise)
    return re.sub(r"\r+\n?", "\n", text)


def print_any_character() -> None:
    """On Windows, output to a pipe or a file is in a code page that lacks most characters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
