"""Atomic operations on an int64 array, for compiled code. All are sequentially consistent."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from slmserver.backends.cpu.simd import FEATURES


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return emit(builder, builder.gep(data, [values[1]]), *values[2:])

    return generate


def _read(typing_context: Any, array: Any, at: Any) -> Any:
    generate = _generator(lambda builder, entry: builder.load_atomic(entry, "seq_cst", 8))
    return types.int64(array, types.int64), generate


def _add(typing_context: Any, array: Any, at: Any, amount: Any) -> Any:
    generate = _generator(
        lambda builder, entry, more: builder.atomic_rmw("add", entry, more, "seq_cst")
    )
    return types.int64(array, types.int64, types.int64), generate


def _compare_and_swap(typing_context: Any, array: Any, at: Any, old: Any, new: Any) -> Any:
    def emit(builder: Any, entry: Any, old: Any, new: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(entry, old, new, "seq_cst"), 1)

    return types.boolean(array, types.int64, types.int64, types.int64), _generator(emit)


def _relax(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if "+sse2" in FEATURES:
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), []
            )
        return context.get_dummy_value()

    return types.none(), generate


#: In a spinning loop, this leaves the core to its other hardware thread.
relax = cast(Callable[[], None], intrinsic(_relax))
#: `read(array, at)` returns an entry.
read = cast(Callable[[Any, int], int], intrinsic(_read))
#: `add(array, at, amount)` adds to an entry, and returns its old value.
add = cast(Callable[[Any, int, int], int], intrinsic(_add))
#: `compare_and_swap(array, at, old, new)` sets an entry that is `old`, and says whether it did.
compare_and_swap = cast(Callable[[Any, int, int, int], bool], intrinsic(_compare_and_swap))
