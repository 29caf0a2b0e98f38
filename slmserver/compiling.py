"""Numba functions that are kept on disk between starts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def cached(function: Function, counts_references: bool = True) -> Function:
    """Compile without the interpreter lock. The cache watches only the function's own file."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": counts_references}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache, so every start compiles
        return cast(Function, numba.njit(**options)(function))
