"""Values that record what NumPy code does to them, as a graph of C++ expressions.

A rule that runs on these in place of arrays leaves behind all that a GPU needs to run it. That
keeps one definition of each method. Only what the rules use is here; anything else is a TypeError.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

REAL, COMPLEX, TRUTH = "float", "Complex", "bool"

# (function, types of its arguments): (type of its result, expression)
_OPERATIONS: dict[tuple[Any, ...], tuple[str, str]] = {
    (np.add, REAL, REAL): (REAL, "{} + {}"),
    (np.add, COMPLEX, COMPLEX): (COMPLEX, "{} + {}"),
    (np.subtract, REAL, REAL): (REAL, "{} - {}"),
    (np.subtract, COMPLEX, COMPLEX): (COMPLEX, "{} - {}"),
    (np.add, REAL, COMPLEX): (COMPLEX, "Complex{{{}, 0}} + {}"),
    (np.multiply, REAL, REAL): (REAL, "{} * {}"),
    (np.multiply, REAL, COMPLEX): (COMPLEX, "{} * {}"),
    (np.multiply, COMPLEX, REAL): (COMPLEX, "{} * {}"),
    (np.multiply, COMPLEX, COMPLEX): (COMPLEX, "{} * {}"),
    (np.divide, REAL, REAL): (REAL, "{} / {}"),
    (np.divide, COMPLEX, REAL): (COMPLEX, "{} / {}"),
    (np.negative, REAL): (REAL, "-{}"),
    (np.absolute, COMPLEX): (REAL, "magnitude({})"),
    (np.conjugate, COMPLEX): (COMPLEX, "conjugate({})"),
    (np.real, COMPLEX): (REAL, "{}.re"),
    (np.imag, COMPLEX): (REAL, "{}.im"),
    (np.angle, COMPLEX): (REAL, "atan2f({0}.im, {0}.re)"),
    (np.sqrt, REAL): (REAL, "sqrtf({})"),
    (np.maximum, REAL, REAL): (REAL, "fmaxf({}, {})"),
    (np.minimum, REAL, REAL): (REAL, "fminf({}, {})"),
    (np.copysign, REAL, REAL): (REAL, "copysignf({}, {})"),
    (np.less, REAL, REAL): (TRUTH, "{} < {}"),
    (np.greater, REAL, REAL): (TRUTH, "{} > {}"),
    (np.where, TRUTH, REAL, REAL): (REAL, "{} ? {} : {}"),
    (np.where, TRUTH, COMPLEX, COMPLEX): (COMPLEX, "{} ? {} : {}"),
}


class Clock:
    """Counts the sweeps so far. What a rule does between two of them is one stage."""

    stage = 0


@dataclass(frozen=True, eq=False)
class Value(NDArrayOperatorsMixin):
    """One number for each spot i, or one for all of them. Values are told apart by `id`."""

    clock: Clock
    stage: int | None  # None for what any stage can work out for itself
    kind: str
    per_spot: bool
    expression: str | None  # None for the sum of the one operand over the spots
    operands: tuple["Value", ...] = ()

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
        return Value(self.clock, self.clock.stage, REAL, False, None, (self,))

    def mean(self) -> "Value":
        return self.sum() / Value(self.clock, None, REAL, False, "float(count)")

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
        if (function, *kinds) not in _OPERATIONS:
            raise TypeError(f"a rule cannot use {function.__name__}({', '.join(kinds)})")
        kind, expression = _OPERATIONS[function, *kinds]
        per_spot = any(operand.per_spot for operand in operands)
        return Value(self.clock, self.clock.stage, kind, per_spot, expression, operands)

    def _constant(self, number: complex) -> "Value":
        re, im = (f"{float(part)!r}f" for part in (number.real, number.imag))
        if isinstance(number, complex):
            return Value(self.clock, None, COMPLEX, False, f"Complex{{{{{re}, {im}}}}}")
        return Value(self.clock, None, REAL, False, re)
