"""Values that record what NumPy code does to them, as a graph.

A rule that runs on these in place of arrays leaves behind all that a back end needs to run it
without Python. That keeps one definition of each method. Anything that is not listed here is a
TypeError.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from slmserver.backends.base import Light, Rule, Setpoint, Spots

REAL, COMPLEX, TRUTH = "float", "Complex", "bool"

# What a value can be, beside the result of a NumPy function.
CONSTANT = "constant"  # its detail is the number
LAST, SETPOINT = "last", "setpoint"  # an input; its detail is the field's name
FIELD = "field"  # the result of the sweep before its stage
ROOM = "room"  # `Light.room_for`; its detail is the iterations
SUM, COUNT = "sum", "count"  # over the spots

_ARITHMETIC = (np.add, np.subtract, np.multiply)
# (function, kinds of its arguments): the kind of its result
_RESULTS: dict[tuple[Any, ...], str] = {
    **{(function, kind, kind): kind for function in _ARITHMETIC for kind in (REAL, COMPLEX)},
    **{(function, REAL, COMPLEX): COMPLEX for function in (np.add, np.multiply)},
    **{(function, COMPLEX, REAL): COMPLEX for function in (np.multiply, np.divide)},
    **{(function, REAL, REAL): REAL for function in (np.divide, np.maximum, np.minimum)},
    **{(function, REAL): REAL for function in (np.negative, np.sqrt)},
    **{(function, COMPLEX): REAL for function in (np.absolute, np.real, np.imag, np.angle)},
    **{(function, REAL, REAL): TRUTH for function in (np.less, np.greater)},
    **{(np.where, TRUTH, kind, kind): kind for kind in (REAL, COMPLEX)},
    (np.copysign, REAL, REAL): REAL,
    (np.conjugate, COMPLEX): COMPLEX,
}


class Sweep(NamedTuple):
    """This notes one sweep that a rule asked for, with the drive that it gave."""

    name: str  # the method of `Light` that was called
    drive: "Value | None"


class Trace(NamedTuple):
    """A trace is a rule's sweeps and its result, as graphs of values.

    What the rule does before its first sweep is stage 0, and after sweep k is stage k + 1.
    """

    sweeps: list[Sweep]
    result: dict[str, "Value"]  # by the fields of `Spots`


def trace(rule: Rule) -> Trace:
    """Run a rule once on recording values. Raises TypeError if it does what cannot be traced."""
    light = _Recorder()
    last, setpoint = light.inputs(LAST, Spots._fields), light.inputs(SETPOINT, Setpoint._fields)
    result: Any = rule(cast(Light, light), Spots(*last), Setpoint(*setpoint))
    return Trace(light.sweeps, result._asdict())


class _Recorder:
    """This is the `Light` that a rule is traced with."""

    def __init__(self) -> None:
        self.sweeps: list[Sweep] = []

    def project(self, drive: "Value") -> "Value":
        return self._sweep("project", drive)

    def render(self, drive: "Value") -> "Value":
        return self._sweep("render", drive)

    def render_low_flicker(self, drive: "Value") -> "Value":
        return self._sweep("render_low_flicker", drive)

    def trial_render(self, drive: "Value") -> "Value":
        return self._sweep("trial_render", drive)

    def measure(self) -> "Value":
        return self._sweep("measure", None)

    def room_for(self, iterations: int) -> "Value":
        return Value(self.sweeps, len(self.sweeps), REAL, False, ROOM, detail=iterations)

    def inputs(self, holder: str, names: tuple[str, ...]) -> list[Any]:
        kinds = [COMPLEX if name in ("drive", "field", "seed") else REAL for name in names]
        pairs = zip(kinds, names, strict=True)
        return [Value(self.sweeps, None, kind, True, holder, detail=name) for kind, name in pairs]

    def _sweep(self, name: str, drive: "Value | None") -> "Value":
        self.sweeps.append(Sweep(name, drive))
        return Value(self.sweeps, len(self.sweeps), COMPLEX, True, FIELD)


@dataclass(frozen=True, eq=False)
class Value(NDArrayOperatorsMixin):
    """A value stands for one number for each spot, or one for all, and records how it was made.

    Its methods are those of a NumPy array. Values are told apart by `id`.
    """

    sweeps: list[Sweep]  # the rule's sweeps so far, shared by all its values
    stage: int | None  # None for what any stage can work out for itself
    kind: str
    per_spot: bool
    function: Any
    operands: tuple["Value", ...] = ()
    detail: Any = None

    @property
    def real(self) -> "Value":
        return self._apply(np.real, self)

    @property
    def imag(self) -> "Value":
        return self._apply(np.imag, self)

    def conj(self) -> "Value":
        return self._apply(np.conjugate, self)

    def sum(self) -> "Value":
        if self.kind == COMPLEX:
            return self.real.sum() + 1j * self.imag.sum()
        return Value(self.sweeps, len(self.sweeps), REAL, False, SUM, (self,))

    def mean(self) -> "Value":
        return self.sum() / Value(self.sweeps, None, REAL, False, COUNT)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> "Value":
        if method != "__call__" or options:
            raise TypeError(f"a rule cannot use {ufunc.__name__} in place or with options")
        return self._apply(ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> "Value":
        return self._apply(function, *operands, *options.values())

    def __bool__(self) -> NoReturn:
        raise TypeError("a rule cannot branch on a value; use np.where")

    def _apply(self, function: Any, *given: Any) -> "Value":
        operands = tuple(x if isinstance(x, Value) else self._constant(x) for x in given)
        kinds = [operand.kind for operand in operands]
        if (kind := _RESULTS.get((function, *kinds))) is None:
            raise TypeError(f"a rule cannot use {function.__name__}({', '.join(kinds)})")
        per_spot = any(operand.per_spot for operand in operands)
        return Value(self.sweeps, len(self.sweeps), kind, per_spot, function, operands)

    def _constant(self, number: complex) -> "Value":
        kind = COMPLEX if isinstance(number, complex) else REAL
        return Value(self.sweeps, None, kind, False, CONSTANT, detail=number)
