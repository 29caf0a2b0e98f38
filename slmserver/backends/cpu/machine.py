"""The interpreter of a program's arithmetic, in single precision.

A register has the spots in the order in which the sweeps take them.
"""

import math
from collections.abc import Callable

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.backends.cpu import program
from slmserver.backends.cpu.kernels import Memory, compiled, vector_op
from slmserver.backends.cpu.records import Float32s, Int32s, Int64Table
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real, Variable
from slmserver.backends.cpu.trig import angle_turns


def _elementwise(operation: Callable[[Real, Real, Real], Real]) -> Callable[..., None]:
    @vector_op
    def apply(
        memory: Memory,
        vectors: Index,
        to: Index,
        a: Index,
        a_step: Index,
        b: Index,
        b_step: Index,
        c: Index,
        c_step: Index,
    ) -> None:
        for k in (to * 0).up_to(vectors):
            places = a + k * a_step, b + k * b_step, c + k * c_step
            memory.set_vector(to + k, operation(*map(memory.vector, places)))

    return apply


_add = _elementwise(lambda a, b, c: a + b)
_subtract = _elementwise(lambda a, b, c: a - b)
_multiply = _elementwise(lambda a, b, c: a * b)
_divide = _elementwise(lambda a, b, c: a / b)
_sqrt = _elementwise(lambda a, b, c: a.root())
_maximum = _elementwise(lambda a, b, c: a.if_below(b, b, a))
_minimum = _elementwise(lambda a, b, c: b.if_below(a, b, a))
_copysign = _elementwise(lambda a, b, c: abs(a).times_sign(b))
_angle = _elementwise(lambda a, b, c: angle_turns(Complex(a, b)) * (2 * math.pi))
_if_negative = _elementwise(lambda a, b, c: a.if_below(0, b, c))


@vector_op
def _sum(memory: Memory, to: Index, of: Index, last: Index, in_last: Real) -> None:
    tail, zero, total = memory.vector(last), in_last.constant(0), Variable(to.emit)
    for at in of.up_to(last):
        total.value = Complex(total.value.re + memory.vector(at), zero)
    tail = in_last.constant(range(LANES)).if_below(in_last, tail, zero)
    memory.set_vector(to, (total.value.re + tail).total())


@vector_op
def set_all(memory: Memory, to: Index, value: Real) -> None:
    """Set every lane of one vector to `value`."""
    memory.set_vector(to, value)


@vector_op
def copy(
    to: Memory, at: Index, step: Index, source: Memory, of: Index, stride: Index, vectors: Index
) -> None:
    """Copy vectors that are `stride` apart in `source` to places that are `step` apart in `to`."""
    for k in (at * 0).up_to(vectors):
        to.set_vector(at + k * step, source.vector(of + k * stride))


@vector_op
def accumulate(memory: Memory, at: Index, source: Memory, of: Index, vectors: Index) -> None:
    """Add every other vector of `source` to consecutive vectors of `memory`."""
    for k in (at * 0).up_to(vectors):
        memory.set_vector(at + k, memory.vector(at + k) + source.vector(of + k * 2))


@compiled
def place(register: int, scalars: int, vectors: int) -> int:
    """Return the index of a register's first vector."""
    return scalars + (register * vectors if register >= 0 else register)


@compiled
def execute(code: Int64Table, counter: int, memory: Float32s, scalars: int, count: int) -> int:
    """Run instructions from `counter` on, and return the first that is not plain arithmetic."""
    vectors = (count + LANES - 1) // LANES
    while program.ADD <= code[counter, 0] <= program.COUNT:
        op, result = code[counter, 0], code[counter, 1]
        x, y, z = code[counter, 2], code[counter, 3], code[counter, 4]
        n, to = vectors if result >= 0 else 1, place(result, scalars, vectors)
        a, b, c = place(x, scalars, vectors), place(y, scalars, vectors), place(z, scalars, vectors)
        i, j, k = int(x >= 0), int(y >= 0), int(z >= 0)
        if op == program.MULTIPLY:
            _multiply(memory, n, to, a, i, b, j, c, k)
        elif op == program.ADD:
            _add(memory, n, to, a, i, b, j, c, k)
        elif op == program.SUBTRACT:
            _subtract(memory, n, to, a, i, b, j, c, k)
        elif op == program.DIVIDE:
            _divide(memory, n, to, a, i, b, j, c, k)
        elif op == program.SQRT:
            _sqrt(memory, n, to, a, i, b, j, c, k)
        elif op == program.MAXIMUM:
            _maximum(memory, n, to, a, i, b, j, c, k)
        elif op == program.MINIMUM:
            _minimum(memory, n, to, a, i, b, j, c, k)
        elif op == program.COPYSIGN:
            _copysign(memory, n, to, a, i, b, j, c, k)
        elif op == program.ANGLE:
            _angle(memory, n, to, a, i, b, j, c, k)
        elif op == program.IF_NEGATIVE:
            _if_negative(memory, n, to, a, i, b, j, c, k)
        elif op == program.SUM:
            _sum(memory, to, a, a + vectors - 1, float(count - LANES * (vectors - 1)))
        else:
            value = np.int32(x).view(np.float32) if op == program.CONSTANT else np.float32(count)
            set_all(memory, to, value)
        counter += 1
    return counter


@compiled
def load(
    memory: Float32s,
    scalars: int,
    order: Int32s,
    origin: Integers,
    last_amplitudes: Floats,
    drive: Complexes,
    field: Complexes,
    amplitudes: Floats,
    parked: Floats,
    seed: Complexes,
    moving: Floats,
    share: Floats,
    steer: Floats,
) -> None:
    """Fill the registers of `program.INPUTS` from the last frame's spots and the setpoint."""
    size = (len(order) + LANES - 1) // LANES * LANES
    for spot in range(size):
        given, at = order[min(spot, len(order) - 1)], LANES * scalars + spot
        before = origin[given]
        a, d, f = (
            (last_amplitudes[before], drive[before], field[before])
            if before >= 0
            else (0.0, 0j, 0j)
        )
        values = (
            a,
            d.real,
            d.imag,
            f.real,
            f.imag,
            amplitudes[given],
            parked[given],
            moving[given],
            share[given],
            steer[given],
            seed[given].real,
            seed[given].imag,
        )
        for register in range(len(values)):
            memory[at + register * size] = values[register]


@compiled
def unload(
    memory: Float32s, scalars: int, order: Int32s, re: int, im: int, values: Complexes
) -> None:
    """Read two registers into `values` as real and imaginary parts, in the setpoint's order."""
    size = (len(order) + LANES - 1) // LANES * LANES
    for spot in range(len(order)):
        at = LANES * scalars + spot
        values[order[spot]] = complex(memory[at + re * size], memory[at + im * size])
