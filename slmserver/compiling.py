"""Numba functions that are kept on disk between starts."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba import types
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])


def _any_array(kind: Any, dimensions: int = 1) -> Any:
    return types.Array(kind, dimensions, "C", readonly=True)


REAL, WHOLE = types.float64, types.int64
REALS, COMPLEXES, WHOLES = map(_any_array, (REAL, types.complex128, WHOLE))
POINTS = _any_array(REAL, 2)

_SHARED = ("footprints.py", "row_transform.py")  # whose constants the CPU kernels take in


def cache_folder() -> Path:
    given = os.environ.get("NUMBA_CACHE_DIR")
    return Path(given) if given else platformdirs.user_cache_path("slmserver", appauthor=False)


@cache
def _digest(source: Path) -> str:
    """Of a file, or of a folder if its files call one another's compiled code."""
    files = [source]
    if source.parent.name == "cpu":
        files = sorted([*source.parent.glob("*.py"), *(source.parent.parent / n for n in _SHARED)])
    text = "".join(file.read_text("utf-8") for file in files)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _ByContent(caching._CacheLocator):  # type: ignore[misc]
    """Numba's own cache goes by a file's path and misses changes to the files that it calls.

    With this one a checkout and an installed copy compile once between them.
    """

    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self._line = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(cache_folder() / self.get_source_stamp())

    def get_source_stamp(self) -> str:
        return _digest(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_ByContent":
        (locator := cls(function, source)).ensure_cache_path()
        return locator


class _Results(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ByContent,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Results


def cached(function: Function, *kinds: Any, counts_references: bool = True) -> Function:
    """Compile without the interpreter lock: for these arguments now, or else at the first call."""
    compiled = numba.njit(nogil=True, error_model="numpy", _nrt=counts_references)(function)
    with suppress(OSError):  # nowhere to write, so every start compiles
        compiled._cache = _Cache(function)
    if kinds:
        compiled.compile(kinds)
        compiled.disable_compile()
    return cast(Function, compiled)


def taking(*kinds: Any) -> Callable[[Function], Function]:
    """`cached`, on import and for these contiguous arguments, so that no frame waits for Numba."""
    return lambda function: cached(function, *kinds)


def fused(*kinds: Any) -> Callable[[Function], Function]:
    """For NumPy code that a GPU back end may trace: compiled for arrays, and as it is otherwise."""

    def decorate(function: Function) -> Function:
        compiled = cached(function, *kinds)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return (compiled if type(arguments[0]) is np.ndarray else function)(*arguments)

        return cast(Function, call)

    return decorate
