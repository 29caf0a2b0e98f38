"""Numba functions that are kept on disk between starts.

This file is in no digest, so after a change to Numba's options here, empty the cache by hand.
"""

import hashlib
import os
import pickle
import re
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba import types
from numba.core import caching
from numba.extending import register_jitable

from slmserver.compile_progress import turn_to_compile, warn_unwritable

Function = TypeVar("Function", bound=Callable[..., Any])


def _any_array(kind: Any, dimensions: int = 1) -> Any:
    return types.Array(kind, dimensions, "C", readonly=True)


REAL, WHOLE = types.float64, types.int64
REALS, COMPLEXES, WHOLES, BYTES = map(_any_array, (REAL, types.complex128, WHOLE, types.uint8))
POINTS, ANY_MASK = _any_array(REAL, 2), _any_array(types.uint8, 2)
GREY, NEW_MASK = types.uint8, types.uint8[:, ::1]
COMPLEX, TABLES = types.complex128, _any_array(types.float32, 3)

_SHARED = ("footprints.py", "row_transform.py")  # whose constants the CPU kernels take in

#: The source files of which this process has loaded or compiled a function.
_begun: set[Path] = set()


def cache_folder() -> Path:
    given = os.environ.get("NUMBA_CACHE_DIR")
    return Path(given) if given else platformdirs.user_cache_path("slmserver", appauthor=False)


@cache
def _digest(source: Path) -> str:
    """Of a file, and of those in its folder that it imports, whose code it may take in."""
    text, folder = source.read_text("utf-8"), source.parent.name
    imports = re.findall(rf"^from [\w.]*\.{folder}(?:\.(\w+) import| import (.*))", text, re.M)
    names = re.findall(r"\w+", " ".join(map(" ".join, imports)))
    near = {source.with_name(f"{name}.py") for name in names}
    if folder == "cpu":
        near |= {source.parent.with_name(name) for name in _SHARED}
    digests = [_digest(path) for path in sorted(near) if path.exists()]
    return hashlib.sha256("".join([text, *digests]).encode()).hexdigest()[:16]


def _folder_of(source: Path) -> Path:
    """Each Numba has its own folders, since it overwrites what another version has stored."""
    return cache_folder() / f"numba-{numba.__version__}" / _digest(source)


@cache
def _own_sources() -> frozenset[Path]:
    """Find the files of this package that have functions to compile."""
    files = Path(__file__).parent.rglob("*.py")
    uses = re.compile(rb"^from slmserver\.compiling import", re.M)
    return frozenset(file for file in files if uses.search(file.read_bytes()))


def _count_parts() -> tuple[int, int]:
    """Count the source files that have been begun, by any process, and all that there are."""
    sources = _own_sources() | _begun
    stored = set()
    with suppress(OSError):
        stored = {source for source in sources if any(_folder_of(source).glob("*.nbi"))}
    return len(stored | _begun), len(sources)


class _ByContent(caching._CacheLocator):  # type: ignore[misc]
    """Numba's own cache goes by a file's path and misses changes to the files that it calls.

    With this one a checkout and an installed copy compile once between them.
    """

    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self._line = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(_folder_of(Path(self._py_file)))

    def ensure_cache_path(self) -> None:
        """Numba's own tries a temporary file, which on Windows hangs in a forbidden folder."""
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return _digest(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_ByContent":
        return cls(function, source)


class _Results(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ByContent,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """No fault of the folder stops a start, and one that can only be read is read."""

    _impl_class = _Results
    _guard_against_spurious_io_errors = nullcontext  # on Windows it hides every denied access

    @property
    def lock_file(self) -> Path:
        return Path(self.cache_path, f"{self._impl.filename_base}.lock")

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):  # as after a power cut
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            warn_unwritable(cache_folder(), getattr(error, "strerror", None) or str(error))


def _in_turn(
    source: Path, lock_file: Path, load_or_compile: Callable[[Any], Any], signature: Any
) -> Any:
    with turn_to_compile(lock_file, _count_parts):
        _begun.add(source)
        return load_or_compile(signature)


def cached(
    function: Function, *kinds: Any, counts_references: bool = True, **options: Any
) -> Function:
    """Compile without the interpreter lock: for these arguments now, or else at the first call."""
    compiled = numba.njit(nogil=True, error_model="numpy", _nrt=counts_references, **options)(
        function
    )
    with suppress(OSError):  # no source file to take a digest of
        compiled._cache = _Cache(function)
        source = Path(function.__code__.co_filename)
        compiled.compile = partial(_in_turn, source, compiled._cache.lock_file, compiled.compile)
    if kinds:
        compiled.compile(kinds)
        compiled.disable_compile()
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """`cached`, for a function that makes no arrays, and so need not count references to any."""
    return cached(function, counts_references=False)


def inner(function: Function) -> Function:
    """For one that only `in_place` functions of its own file call. It compiles sooner."""
    register = register_jitable(_nrt=False, error_model="numpy", forceinline=True)
    return cast(Function, register(function))


def taking(*kinds: Any, counts_references: bool = True) -> Callable[[Function], Function]:
    """`cached`, on import and for these contiguous arguments, so that no frame waits for Numba."""
    return lambda function: cached(function, *kinds, counts_references=counts_references)


def summing(*kinds: Any) -> Callable[[Function], Function]:
    """`taking`, for a function whose sums may be taken in any order, so that they vectorise."""
    return lambda function: cached(function, *kinds, fastmath={"reassoc", "contract", "arcp"})
