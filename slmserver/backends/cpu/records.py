"""Named tuples of arrays, kept in plain memory where any thread's compiled code can read them.

Passing the tables from Python takes tens of microseconds with the interpreter lock held, which
each thread would pay in turn. A record is written once, and only its address is passed. Whoever
writes one keeps its arrays alive.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeAlias, TypeVar, cast, get_type_hints

import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numpy.typing import NDArray

Record = TypeVar("Record")

Bytes: TypeAlias = Annotated[NDArray[np.uint8], types.uint8[::1]]
ByteTable: TypeAlias = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Int32s: TypeAlias = Annotated[NDArray[np.int32], types.int32[::1]]
Int64s: TypeAlias = Annotated[NDArray[np.int64], types.int64[::1]]
Int64Table: TypeAlias = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Float32s: TypeAlias = Annotated[NDArray[np.float32], types.float32[::1]]
Float32Table: TypeAlias = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Float64s: TypeAlias = Annotated[NDArray[np.float64], types.float64[::1]]
Complex64s: TypeAlias = Annotated[NDArray[np.complex64], types.complex64[::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def numba_type(annotation: Any) -> Any:
    """Return Numba's type for one of the aliases above, a number, or a named tuple of those."""
    if hasattr(annotation, "_fields"):
        hints = get_type_hints(annotation, include_extras=True)
        return types.BaseTuple.from_types([numba_type(hint) for hint in hints.values()], annotation)
    return _SCALARS.get(annotation) or annotation.__metadata__[0]


def memory_for(record: type) -> Bytes:
    """Allocate the bytes for a record of this type of named tuple."""
    return np.zeros(_size(record), np.uint8)


@cache
def _size(record: type) -> int:
    context = cpu_target.target_context
    return context.get_abi_sizeof(context.get_data_type(numba_type(record)))


def _pointer(context: Any, builder: Any, memory_kind: Any, memory: Any, kind: Any) -> Any:
    data = context.make_array(memory_kind)(context, builder, memory).data
    return builder.bitcast(data, context.get_data_type(kind).as_pointer())


def _write(typing_context: Any, memory: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.pack_value(
            builder, kind, values[1], _pointer(context, builder, memory, values[0], kind)
        )
        return context.get_dummy_value()

    return types.none(memory, kind), generate


#: `write(memory, tables)` makes `memory` the record of a named tuple, in compiled code.
write = cast(Callable[[Bytes, Any], None], intrinsic(_write))


def reader(record: type[Record]) -> Callable[[Bytes], Record]:
    """Make a function that reads such a record, for compiled code that counts no references."""
    kind = numba_type(record)

    def read(typing_context: Any, memory: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = _pointer(context, builder, memory, values[0], kind)
            return context.unpack_value(builder, kind, pointer)

        return kind(memory), generate

    return cast(Callable[[Bytes], Record], intrinsic(read))
