"""The output folder, with results.json and report.html."""

import json
import math
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from slmserver.analysis.report.page import SIGNATURE, Page

FORMAT = 1

_SIGNATURES = {"results.json": '"generator": "slmserver', "report.html": SIGNATURE}


class Folder:
    """Make it before the run, so that a bad path costs no time. Raises ValueError.

    An earlier report is replaced only by a finished one, and another program's files never.
    """

    def __init__(self, path: Path) -> None:
        self.results, self.report = files = [path / name for name in _SIGNATURES]
        if path.is_file():
            raise ValueError(f"{path} is a file; --out takes a folder")
        try:
            path.mkdir(parents=True, exist_ok=True)
            for file in files:
                if file.exists() and _SIGNATURES[file.name].encode() not in file.read_bytes()[:300]:
                    raise ValueError(f"{file} was not written by slmserver; choose another folder")
                _draft(file).touch()
                _draft(file).unlink()
        except OSError as error:
            raise ValueError(f"cannot write to {path}: {error.strerror or error}") from None

    def save(self, results: dict[str, Any], page: Page) -> None:
        """Replace both files, or else neither."""
        head = {"format": FORMAT, "generator": f"slmserver {version('slmserver')}"}
        figures = json.dumps(_plain(head | results), indent=2) + "\n"
        try:
            _replace_together({self.results: figures, self.report: page.html()})
        except OSError as error:
            raise ValueError(
                f"cannot write to {self.report.parent}: {error.strerror or error}; is the disk "
                "full, or the last report open in another program? That report is unchanged"
            ) from None


def _plain(value: Any) -> Any:
    """In JSON's own types, so that no figure can cost a whole run. What is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _draft(file: Path) -> Path:
    return file.with_name(f".{file.name}.part")


def _replace_together(texts: dict[Path, str]) -> None:
    """Move all the old files aside before a new one arrives, so that not even a kill mixes them."""
    aside = {file: file.with_name(f".{file.name}.old") for file in texts if file.exists()}
    with ExitStack() as undo:
        for file, text in texts.items():
            undo.callback(_draft(file).unlink, missing_ok=True)
            _draft(file).write_text(text, "utf-8", "replace")  # a file's name may not be Unicode
        for source, target in [*aside.items(), *((_draft(file), file) for file in texts)]:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()
    for file in aside.values():
        with suppress(OSError):
            file.unlink()
