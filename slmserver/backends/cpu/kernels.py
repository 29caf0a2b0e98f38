"""How compiled code reaches the vectors of `simd`: arrays as `Memory`, and `vector_op`.

Nothing here checks bounds.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from slmserver.backends.cpu.simd import (
    BYTE,
    BYTES,
    FLOAT,
    FLOATS,
    INT,
    INTS,
    LANES,
    Complex,
    Emitter,
    Index,
    Real,
)

Function = TypeVar("Function", bound=Callable[..., Any])


# Only compiled code calls these functions. Wrappers for Python would double the time to compile.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing, so it can do without reference counts."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays, and so has to count references."""
    return cast(Function, numba.njit(**_OPTIONS | {"_nrt": True})(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers, since passing tables takes hundreds of instructions."""
    return cast(Function, numba.njit(**_OPTIONS, forceinline=True)(function))


@dataclass(frozen=True)
class Memory:
    """This is a contiguous array as a `vector_op` sees it.

    Every method counts in units of the thing that it reads or writes. Indexing reads and writes
    cells, each of which is LANES real parts and then LANES imaginary parts.
    """

    emit: Emitter
    data: Any

    def _address(self, kind: Any, at: Index | int) -> Any:
        offset = at.value if isinstance(at, Index) else ir.IntType(64)(at)
        builder = self.emit.builder
        return builder.gep(builder.bitcast(self.data, kind.as_pointer()), [offset])

    def _load(self, kind: Any, at: Index | int) -> Any:
        return self.emit.builder.load(self._address(kind, at), align=1)

    def _store(self, value: Any, at: Index | int) -> None:
        self.emit.builder.store(value, self._address(value.type, at), align=1)

    def __getitem__(self, at: Index | int) -> Complex:
        return Complex(self.vector(at * 2), self.vector(at * 2 + 1))

    def __setitem__(self, at: Index | int, cell: Complex) -> None:
        self._store(cell.re.value, at * 2)
        self._store(cell.im.value, at * 2 + 1)

    def vector(self, at: Index | int) -> Real:
        """Read LANES float32s."""
        return Real(self.emit, self._load(FLOATS, at))

    def prefetch(self, at: Index) -> None:
        """Ask for a vector's cache line, which need not be inside the array."""
        builder, address = self.emit.builder, self._address(BYTE, at * (4 * LANES))
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT(0), INT(2), INT(1)])

    def set_vector(self, at: Index | int, vector: Real) -> None:
        """Write LANES float32s."""
        self._store(vector.value, at)

    def turns(self, at: Index, slopes: "Memory", steps: Index) -> Real:
        """Read LANES phases, add `steps` times their slopes, and return them in turns.

        Phases and slopes are int32, with 2**32 a turn.
        """
        builder = self.emit.builder
        count = self.emit.broadcast(builder.bitcast(builder.trunc(steps.value, INT), FLOAT))
        gained = builder.mul(slopes._load(INTS, at), builder.bitcast(count.value, INTS))
        phases = builder.add(self._load(INTS, at), gained)
        return Real(self.emit, builder.sitofp(phases, FLOATS)) * 2.0**-32

    def real(self, at: Index | int) -> Real:
        """Read one float32 into every lane."""
        return self.emit.broadcast(self._load(FLOAT, at))

    def complex(self, at: Index | int) -> Complex:
        """Read one complex64 into every lane."""
        return Complex(self.real(at * 2), self.real(at * 2 + 1))

    def set_real(self, at: Index, value: Real) -> None:
        """Write the first lane as one float32."""
        self._store(self.emit.builder.extract_element(value.value, INT(0)), at)

    def index(self, at: Index | int) -> Index:
        """Read one int32."""
        return Index(self.emit, self.emit.builder.sext(self._load(INT, at), ir.IntType(64)))

    def bytes(self, at: Index) -> Real:
        """Read LANES bytes as numbers."""
        return Real(self.emit, self.emit.builder.uitofp(self._load(BYTES, at), FLOATS))

    def set_bytes(self, at: Index, whole_numbers: Real) -> None:
        """Write LANES whole numbers as bytes."""
        builder = self.emit.builder
        self._store(builder.trunc(builder.fptosi(whole_numbers.value, INTS), BYTES), at)

    def copy_bytes(self, at: Index, source: "Memory", of: Index, count: Index) -> None:
        """Copy `count` bytes that start at `of` in `source`."""
        to, start = self._address(BYTE, at), source._address(BYTE, of)
        cgutils.raw_memcpy(self.emit.builder, to, start, count.value, 1)

    def look_up(self, at: Index, table: "Memory") -> Real:
        """Return the float32 entries of `table` that LANES bytes point to.

        Each byte is replaced by the low byte of its entry.
        """
        builder, entries = self.emit.builder, ir.Constant(INTS, None)
        for lane in range(LANES):
            entry = Index(
                self.emit, builder.zext(self._load(BYTE, at * LANES + lane), ir.IntType(64))
            )
            entries = builder.insert_element(entries, table._load(INT, entry), INT(lane))
        self._store(builder.trunc(entries, BYTES), at)
        return Real(self.emit, builder.bitcast(entries, FLOATS))

    def transpose_from(self, source: "Memory", to: Sequence[Index], of: Sequence[Index]) -> None:
        """Transpose a square of bytes whose lines, LANES bytes each, lie at `of` and go to `to`."""
        lines = self.emit.transposed([source._load(BYTES, at) for at in of])
        for line, at in zip(lines, to, strict=True):
            self._store(line, at)


def vector_op(body: Callable[..., None]) -> Callable[..., None]:
    """Make `body` callable from compiled code.

    Arrays arrive as `Memory`, integers as `Index`, and floats as a `Real` with all lanes alike.
    """

    def typer(typing_context: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emit = Emitter(builder)
            arguments: list[Memory | Index | Real] = []
            for kind, value in zip(kinds, values, strict=True):
                if isinstance(kind, types.Array):
                    array = context.make_array(kind)(context, builder, value)
                    arguments.append(Memory(emit, array.data))
                elif isinstance(kind, types.Integer):
                    arguments.append(Index(emit, context.cast(builder, value, kind, types.int64)))
                else:
                    scalar = context.cast(builder, value, kind, types.float32)
                    arguments.append(emit.broadcast(scalar))
            body(*arguments)
            return context.get_dummy_value()

        return types.none(*kinds), generate

    # Numba matches arguments against the signature, and would pack *kinds into one tuple.
    names = ["typing_context", *inspect.signature(body).parameters]
    positional = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, positional) for name in names])
    typer.__dict__["__signature__"] = signature
    typer.__name__ = body.__name__
    return cast(Callable[..., None], intrinsic(typer))
