"""Explicit vectors for Numba.

Numba does not vectorise an FFT by itself. A function decorated with `vector_op` is instead run
once, at compile time, on the objects below, each of which emits the LLVM instructions for its
arithmetic. Python loops in it are unrolled and the result is inlined into the Numba caller.
LLVM maps the vectors onto what the processor has: AVX, SSE or NEON.

Nothing here checks bounds.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 8

_FLOAT, _INT, _BYTE = ir.FloatType(), ir.IntType(32), ir.IntType(8)
_FLOATS, _INTS, _BYTES = (ir.VectorType(kind, LANES) for kind in (_FLOAT, _INT, _BYTE))
_FLAGS = ("contract", "nsz")  # fused multiply-adds, but no reordering

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing, so it can do without reference counts."""
    return cast(Function, numba.njit(nogil=True, _nrt=False, error_model="numpy")(function))


@dataclass(frozen=True)
class _Emitter:
    builder: Any
    has_avx: bool

    def call(self, name: str, vector: Any) -> "Real":
        signature = ir.FunctionType(vector.type, [vector.type])
        name = name.format(f"v{vector.type.count}f32")
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Real(self, self.builder.call(function, [vector]))

    def shuffle(self, vector: Any, order: Sequence[int], second: Any = None) -> Any:
        indices = ir.Constant(ir.VectorType(_INT, len(order)), list(order))
        return self.builder.shuffle_vector(vector, vector if second is None else second, indices)

    def broadcast(self, scalar: Any) -> "Real":
        vector = self.builder.insert_element(ir.Constant(_FLOATS, None), scalar, _INT(0))
        return Real(self, self.shuffle(vector, [0] * LANES))


@dataclass(frozen=True)
class Index:
    """A run-time integer."""

    emit: _Emitter
    value: Any

    def _raw(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.emit, self.emit.builder.add(self.value, self._raw(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.emit, self.emit.builder.mul(self.value, self._raw(other)))

    def up_to(self, stop: "Index") -> Iterator["Index"]:
        """A run-time loop: the body of a `for` over this is emitted once."""
        start, one = self.value, self.value.type(1)
        with cgutils.for_range_slice(self.emit.builder, start, stop.value, one) as (index, _):
            yield Index(self.emit, index)


@dataclass(frozen=True)
class Real:
    """One float32 a lane."""

    emit: _Emitter
    value: Any

    def constant(self, value: float | Sequence[float]) -> "Real":
        lanes = value if isinstance(value, Sequence) else [value] * self.value.type.count
        return Real(self.emit, ir.Constant(self.value.type, [float(lane) for lane in lanes]))

    @staticmethod
    def join(parts: Sequence["Real"]) -> "Real":
        """One long vector of 2**n. Its parts' instructions interleave, which hides latency."""
        if len(parts) == 1:
            return parts[0]
        left, right = Real.join(parts[: len(parts) // 2]), Real.join(parts[len(parts) // 2 :])
        return Real(
            left.emit, left.emit.shuffle(left.value, range(len(parts) * LANES), right.value)
        )

    @staticmethod
    def transposed(lines: Sequence["Real"]) -> list["Real"]:
        """A square of LANES, in the three rounds of shuffles that AVX has instructions for."""
        emit, values = lines[0].emit, [line.value for line in lines]
        for distance, pattern, shift in (
            (2, (0, 8, 1, 9, 4, 12, 5, 13), 2),
            (1, (0, 8, 1, 9, 4, 12, 5, 13), 2),
            (4, (0, 1, 2, 3, 8, 9, 10, 11), 4),
        ):
            for k in (k for k in range(LANES) if not k & distance):
                a, b = values[k], values[k + distance]
                values[k] = emit.shuffle(a, pattern, b)
                values[k + distance] = emit.shuffle(a, [lane + shift for lane in pattern], b)
        return [Real(emit, value) for value in values]

    def split(self) -> list["Real"]:
        starts = range(0, self.value.type.count, LANES)
        return [Real(self.emit, self.emit.shuffle(self.value, range(k, k + LANES))) for k in starts]

    def _raw(self, other: "Real | float") -> Any:
        return (other if isinstance(other, Real) else self.constant(other)).value

    def _binary(self, name: str, other: "Real | float") -> "Real":
        operation = getattr(self.emit.builder, name)
        return Real(self.emit, operation(self.value, self._raw(other), flags=_FLAGS))

    def __add__(self, other: "Real | float") -> "Real":
        return self._binary("fadd", other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._binary("fsub", other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._binary("fmul", other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._binary("fdiv", other)

    def __neg__(self) -> "Real":
        return Real(self.emit, self.emit.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> "Real":
        return self.emit.call("llvm.fabs.{}", self.value)

    def rounded(self) -> "Real":
        return self.emit.call("llvm.rint.{}", self.value)

    def floor(self) -> "Real":
        return self.emit.call("llvm.floor.{}", self.value)

    def inverse_root(self) -> "Real":
        """1 / sqrt(x), to 4e-4 or better."""
        if self.emit.has_avx:
            return self.emit.call("llvm.x86.avx.rsqrt.ps.256", self.value)
        return self.constant(1) / self.emit.call("llvm.sqrt.{}", self.value)

    def if_below(self, limit: "Real | float", then: "Real", otherwise: "Real") -> "Real":
        builder = self.emit.builder
        below = builder.fcmp_ordered("<", self.value, self._raw(limit))
        return Real(self.emit, builder.select(below, then.value, otherwise.value))

    def times_sign(self, other: "Real") -> "Real":
        builder, count = self.emit.builder, self.value.type.count
        kind = ir.VectorType(_INT, count)
        signs = builder.and_(
            builder.bitcast(other.value, kind), ir.Constant(kind, [-(2**31)] * count)
        )
        flipped = builder.xor(builder.bitcast(self.value, kind), signs)
        return Real(self.emit, builder.bitcast(flipped, self.value.type))

    def polynomial(self, coefficients: Sequence[float]) -> "Real":
        """Horner's rule; the constant term comes first."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * self + coefficient
        return total

    def total(self) -> "Real":
        """The sum over lanes, in every lane."""
        total, distance = self, LANES // 2
        while distance:
            order = [lane ^ distance for lane in range(LANES)]
            total += Real(self.emit, self.emit.shuffle(total.value, order))
            distance //= 2
        return total


@dataclass(frozen=True)
class Complex:
    """One complex64 a lane, with the real and the imaginary parts in separate registers."""

    re: Real
    im: Real

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | Real | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(
                self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
            )
        return Complex(self.re * other, self.im * other)

    def plus_product(self, a: "Complex", b: "Complex") -> "Complex":
        """self + a * b, in the order that makes four fused multiply-adds."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def times_i(self, sign: int) -> "Complex":
        return Complex(-self.im, self.re) if sign > 0 else Complex(self.im, -self.re)


class Register:
    """A `Complex` that a run-time loop can change."""

    def __init__(self, emit: _Emitter) -> None:
        self._emit = emit
        self._slots = [cgutils.alloca_once(emit.builder, _FLOATS) for _ in range(2)]
        self.clear()

    def clear(self) -> None:
        for slot in self._slots:
            self._emit.builder.store(ir.Constant(_FLOATS, None), slot)

    @property
    def value(self) -> Complex:
        re, im = (Real(self._emit, self._emit.builder.load(slot)) for slot in self._slots)
        return Complex(re, im)

    @value.setter
    def value(self, value: Complex) -> None:
        for part, slot in zip((value.re, value.im), self._slots, strict=True):
            self._emit.builder.store(part.value, slot)


@dataclass(frozen=True)
class Memory:
    """A contiguous array. Every method counts in units of the thing that it reads or writes.

    Indexing reads and writes cells: LANES real parts followed by LANES imaginary parts.
    """

    emit: _Emitter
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
        return Real(self.emit, self._load(_FLOATS, at))

    def set_vector(self, at: Index | int, vector: Real) -> None:
        self._store(vector.value, at)

    def turns(self, at: Index, slopes: "Memory", steps: Index) -> Real:
        """These LANES phases plus `steps` times their slopes. Both are int32, with 2**32 a turn."""
        builder = self.emit.builder
        count = self.emit.broadcast(builder.bitcast(builder.trunc(steps.value, _INT), _FLOAT))
        gained = builder.mul(slopes._load(_INTS, at), builder.bitcast(count.value, _INTS))
        phases = builder.add(self._load(_INTS, at), gained)
        return Real(self.emit, builder.sitofp(phases, _FLOATS)) * 2.0**-32

    def real(self, at: Index | int) -> Real:
        """One float32, in every lane."""
        return self.emit.broadcast(self._load(_FLOAT, at))

    def complex(self, at: Index | int) -> Complex:
        """One complex64, in every lane."""
        return Complex(self.real(at * 2), self.real(at * 2 + 1))

    def set_complex(self, at: Index, value: Complex) -> None:
        """Write the first lane as one complex64."""
        for offset, part in enumerate((value.re, value.im)):
            self._store(self.emit.builder.extract_element(part.value, _INT(0)), at * 2 + offset)

    def index(self, at: Index | int) -> Index:
        """One int32."""
        return Index(self.emit, self.emit.builder.sext(self._load(_INT, at), ir.IntType(64)))

    def set_index(self, at: Index | int, index: Index) -> None:
        self._store(self.emit.builder.trunc(index.value, _INT), at)

    def bytes(self, at: Index) -> Real:
        """LANES bytes, as numbers."""
        return Real(self.emit, self.emit.builder.uitofp(self._load(_BYTES, at), _FLOATS))

    def set_bytes(self, at: Index, whole_numbers: Real) -> None:
        builder = self.emit.builder
        self._store(builder.trunc(builder.fptosi(whole_numbers.value, _INTS), _BYTES), at)

    def _byte_indices(self, at: Index) -> list[Index]:
        loaded = (self._load(_BYTE, at * LANES + lane) for lane in range(LANES))
        return [Index(self.emit, self.emit.builder.zext(x, ir.IntType(64))) for x in loaded]

    def looked_up(self, at: Index, table: "Memory") -> Real:
        """The float32 entries of a table that LANES bytes point to."""
        vector = ir.Constant(_FLOATS, None)
        for lane, entry in enumerate(self._byte_indices(at)):
            vector = self.emit.builder.insert_element(
                vector, table._load(_FLOAT, entry), _INT(lane)
            )
        return Real(self.emit, vector)

    def translate(self, at: Index, table: "Memory") -> None:
        """Replace LANES bytes by their entries in a table of bytes."""
        for lane, entry in enumerate(self._byte_indices(at)):
            self._store(table._load(_BYTE, entry), at * LANES + lane)

    def transpose_from(self, source: "Memory", to: Sequence[Index], of: Sequence[Index]) -> None:
        """Transpose a square of bytes whose lines, LANES bytes each, lie at `of` and go to `to`."""
        builder, line = self.emit.builder, ir.IntType(8 * LANES)
        lines = ir.Constant(ir.VectorType(line, LANES), None)
        for number, at in enumerate(of):
            lines = builder.insert_element(lines, source._load(line, at), _INT(number))
        square = builder.bitcast(lines, ir.VectorType(_BYTE, LANES**2))
        order = [LANES * (i % LANES) + i // LANES for i in range(LANES**2)]
        lines = builder.bitcast(self.emit.shuffle(square, order), lines.type)
        for number, at in enumerate(to):
            self._store(builder.extract_element(lines, _INT(number)), at)


def vector_op(body: Callable[..., None]) -> Callable[..., None]:
    """Make `body` callable from compiled code.

    Arrays arrive as `Memory`, integers as `Index`, and floats as a `Real` with all lanes alike.
    """

    def typer(typing_context: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            features = context.codegen().magic_tuple()[2].split(",")
            emit = _Emitter(builder, has_avx="+avx" in features)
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
