"""Explicit vectors for Numba.

Numba does not vectorise an FFT by itself. A function decorated with `kernels.vector_op` is run
once, at compile time, on the objects below, each of which emits the LLVM instructions for its
arithmetic. Python loops in it are unrolled and the result is inlined into the Numba caller.
LLVM maps the vectors onto what the processor has: AVX-512, AVX, SSE or NEON.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target


def _features() -> list[str]:
    """List the features of the processor that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()[2].split(",")


FEATURES = _features()
LANES = 16 if "+avx512dq" in FEATURES else 8

FLOAT, INT, BYTE = ir.FloatType(), ir.IntType(32), ir.IntType(8)
FLOATS, INTS, BYTES = (ir.VectorType(kind, LANES) for kind in (FLOAT, INT, BYTE))
_FLAGS = ("contract", "nsz")  # fused multiply-adds, but no reordering


@dataclass(frozen=True)
class Emitter:
    """An emitter writes vector instructions with an LLVM builder."""

    builder: Any

    def call(self, name: str, vector: Any, *more: Any) -> "Real":
        """Call an LLVM intrinsic. Braces in its name stand for the vector's type."""
        signature = ir.FunctionType(vector.type, [value.type for value in (vector, *more)])
        name = name.format(f"v{vector.type.count}f32")
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Real(self, self.builder.call(function, [vector, *more]))

    def transposed(self, lines: Sequence[Any]) -> list[Any]:
        """Transpose a square of LANES vectors, using only shuffles that the processor has."""
        values = list(lines)
        rounds: list[tuple[int, tuple[int, ...], int]]
        if LANES == 8 and lines[0].type == FLOATS:  # AVX shuffles each half by itself
            pairs, halves = (0, 8, 1, 9, 4, 12, 5, 13), (0, 1, 2, 3, 8, 9, 10, 11)
            rounds = [(2, pairs, 2), (1, pairs, 2), (4, halves, 4)]
        else:
            zipped = tuple(lane // 2 + lane % 2 * LANES for lane in range(LANES))
            rounds = [(LANES >> k, zipped, LANES // 2) for k in range(1, LANES.bit_length())]
        for distance, pattern, shift in rounds:
            for k in (k for k in range(LANES) if not k & distance):
                a, b = values[k], values[k + distance]
                values[k] = self.shuffle(a, pattern, b)
                values[k + distance] = self.shuffle(a, [lane + shift for lane in pattern], b)
        return values

    def shuffle(self, vector: Any, order: Sequence[int], second: Any = None) -> Any:
        """Pick lanes by number from `vector` and, after its last lane, from `second`."""
        indices = ir.Constant(ir.VectorType(INT, len(order)), list(order))
        return self.builder.shuffle_vector(vector, vector if second is None else second, indices)

    def broadcast(self, scalar: Any) -> "Real":
        """Put one float32 in every lane."""
        vector = self.builder.insert_element(ir.Constant(FLOATS, None), scalar, INT(0))
        return Real(self, self.shuffle(vector, [0] * LANES))


@dataclass(frozen=True)
class Index:
    """An index is an integer whose value is known only at run time."""

    emit: Emitter
    value: Any

    def _raw(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.emit, self.emit.builder.add(self.value, self._raw(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(self.emit, self.emit.builder.sub(self.value, self._raw(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.emit, self.emit.builder.mul(self.value, self._raw(other)))

    def up_to(self, stop: "Index") -> Iterator["Index"]:
        """Make a run-time loop from here to `stop`. The body of a `for` over it is emitted once."""
        start, one = self.value, self.value.type(1)
        with cgutils.for_range_slice(self.emit.builder, start, stop.value, one) as (index, _):
            yield Index(self.emit, index)


@dataclass(frozen=True)
class Real:
    """This is a vector with one float32 in each lane."""

    emit: Emitter
    value: Any

    def constant(self, value: float | Sequence[float]) -> "Real":
        """Make a vector as long as this one, from one number or one for each lane."""
        lanes = value if isinstance(value, Sequence) else [value] * self.value.type.count
        return Real(self.emit, ir.Constant(self.value.type, [float(lane) for lane in lanes]))

    @staticmethod
    def join(parts: Sequence["Real"]) -> "Real":
        """Join 2**n vectors into one. Their instructions then interleave, which hides latency."""
        if len(parts) == 1:
            return parts[0]
        left, right = Real.join(parts[: len(parts) // 2]), Real.join(parts[len(parts) // 2 :])
        return Real(
            left.emit, left.emit.shuffle(left.value, range(len(parts) * LANES), right.value)
        )

    @staticmethod
    def totals(lines: Sequence["Real"]) -> "Real":
        """Return a vector whose lane k is the sum over the lanes of line k."""
        emit, distance = lines[0].emit, 1
        while len(lines) > 1:
            # Within each pair of neighbouring groups, the first gets a's sum and the second b's.
            own = [k + LANES * bool(k & distance) for k in range(LANES)]
            other = [(k ^ distance) + LANES * bool(k & distance) for k in range(LANES)]
            lines = [
                Real(emit, emit.shuffle(a.value, own, b.value))
                + Real(emit, emit.shuffle(a.value, other, b.value))
                for a, b in zip(lines[::2], lines[1::2], strict=True)
            ]
            distance *= 2
        return lines[0]

    def split(self) -> list["Real"]:
        """Undo `join`."""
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
        """Round to the nearest whole number."""
        return self.emit.call("llvm.rint.{}", self.value)

    def floor(self) -> "Real":
        """Round down to a whole number."""
        return self.emit.call("llvm.floor.{}", self.value)

    def root(self) -> "Real":
        """Return the square root."""
        return self.emit.call("llvm.sqrt.{}", self.value)

    def inverse_root(self) -> "Real":
        """Return 1 / sqrt(x), to 4e-4 or better."""
        if LANES == 16:
            return self._estimate("rsqrt14")
        if "+avx" in FEATURES:
            return self.emit.call("llvm.x86.avx.rsqrt.ps.256", self.value)
        return self.constant(1) / self.root()

    def over(self, other: "Real") -> "Real":
        """Return the quotient, to 7e-5 or better."""
        if LANES == 16:
            return self * Real.join([part._estimate("rcp14") for part in other.split()])
        return self / other

    def _estimate(self, name: str) -> "Real":
        every_lane = ir.IntType(16)(-1)
        return self.emit.call(f"llvm.x86.avx512.{name}.ps.512", self.value, self.value, every_lane)

    def if_below(self, limit: "Real | float", then: "Real", otherwise: "Real") -> "Real":
        """Take `then` in the lanes where this is below `limit`, and `otherwise` in the rest."""
        builder = self.emit.builder
        below = builder.fcmp_ordered("<", self.value, self._raw(limit))
        return Real(self.emit, builder.select(below, then.value, otherwise.value))

    def within(self, low: "Real", high: "Real") -> "Real":
        """Clip to the range from `low` to `high`."""
        raised = low.if_below(self, self, low)
        return raised.if_below(high, raised, high)

    def times_sign(self, other: "Real") -> "Real":
        """Negate the lanes in which `other` is negative."""
        builder, count = self.emit.builder, self.value.type.count
        kind = ir.VectorType(INT, count)
        signs = builder.and_(
            builder.bitcast(other.value, kind), ir.Constant(kind, [-(2**31)] * count)
        )
        flipped = builder.xor(builder.bitcast(self.value, kind), signs)
        return Real(self.emit, builder.bitcast(flipped, self.value.type))

    def polynomial(self, coefficients: Sequence[float]) -> "Real":
        """Evaluate a polynomial by Horner's rule. The constant term comes first."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * self + coefficient
        return total

    def total(self) -> "Real":
        """Put the sum over the lanes in every lane."""
        total, distance = self, LANES // 2
        while distance:
            order = [lane ^ distance for lane in range(LANES)]
            total += Real(self.emit, self.emit.shuffle(total.value, order))
            distance //= 2
        return total


@dataclass(frozen=True)
class Complex:
    """This is a vector with one complex64 in each lane, kept as real and imaginary parts."""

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
        """Return self + a * b, in the order that makes four fused multiply-adds."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)

    def plus_scaled(self, a: "Complex", b: Real) -> "Complex":
        """Return self + a * b for a real b."""
        return Complex(self.re + a.re * b, self.im + a.im * b)

    def conj(self) -> "Complex":
        """Return the complex conjugate."""
        return Complex(self.re, -self.im)

    def times_i(self, sign: int) -> "Complex":
        """Multiply by i, or by -i if `sign` is negative."""
        return Complex(-self.im, self.re) if sign > 0 else Complex(self.im, -self.re)


class Variable:
    """A variable holds a `Complex` that a run-time loop can change. By default it is zero."""

    def __init__(self, emit: Emitter, value: Complex | None = None) -> None:
        self._emit = emit
        self._slots = [cgutils.alloca_once(emit.builder, FLOATS) for _ in range(2)]
        if value is None:
            self.clear()
        else:
            self.value = value

    def clear(self) -> None:
        """Set it to zero."""
        for slot in self._slots:
            self._emit.builder.store(ir.Constant(FLOATS, None), slot)

    @property
    def value(self) -> Complex:
        """This is the value at the present point of the emitted code."""
        re, im = (Real(self._emit, self._emit.builder.load(slot)) for slot in self._slots)
        return Complex(re, im)

    @value.setter
    def value(self, value: Complex) -> None:
        for part, slot in zip((value.re, value.im), self._slots, strict=True):
            self._emit.builder.store(part.value, slot)


class Cursor:
    """A cursor is an `Index` that run-time loops move forwards."""

    def __init__(self, start: Index) -> None:
        self._emit, self._slot = (
            start.emit,
            cgutils.alloca_once_value(start.emit.builder, start.value),
        )

    def move_to(self, stop: Index) -> Iterator[Index]:
        """Make a run-time loop over the places that it passes."""
        yield from Index(self._emit, self._emit.builder.load(self._slot)).up_to(stop)
        self._emit.builder.store(stop.value, self._slot)
