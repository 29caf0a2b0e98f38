"""Numba functions that are kept on disk between starts."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types

Function = TypeVar("Function", bound=Callable[..., Any])


def _any_array(kind: Any, dimensions: int = 1) -> Any:
    return types.Array(kind, dimensions, "C", readonly=True)


REAL, WHOLE = types.float64, types.int64
REALS, COMPLEXES, WHOLES = map(_any_array, (REAL, types.complex128, WHOLE))
POINTS = _any_array(REAL, 2)


def cached(function: Function, *kinds: Any, counts_references: bool = True) -> Function:
    """Compile without the interpreter lock. The cache watches only the function's own file."""
    signatures = [[kinds]] if kinds else []
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": counts_references}
    try:
        return cast(Function, numba.njit(*signatures, cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache, so every start compiles
        return cast(Function, numba.njit(*signatures, **options)(function))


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
