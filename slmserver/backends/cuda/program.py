"""A rule as CUDA: one kernel for each stage, to run before, between and after its sweeps."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from slmserver.backends import trace
from slmserver.backends.base import Rule
from slmserver.backends.cuda.device import source
from slmserver.backends.trace import COMPLEX, REAL, Value

_EXPRESSIONS: dict[Any, str] = {
    trace.LAST: "carried(last, inputs[i].origin).NAME",
    trace.SETPOINT: "inputs[i].NAME",
    trace.FIELD: "field[inputs[i].place]",
    trace.ROOM: "1.0f",  # a GPU takes all its iterations
    trace.COUNT: "float(count)",
    np.add: "{} + {}",
    np.subtract: "{} - {}",
    np.multiply: "{} * {}",
    np.divide: "{} / {}",
    np.negative: "-{}",
    np.absolute: "magnitude({})",
    np.conjugate: "conjugate({})",
    np.real: "{}.re",
    np.imag: "{}.im",
    np.angle: "atan2f({0}.im, {0}.re)",
    np.sqrt: "sqrtf({})",
    np.maximum: "fmaxf({}, {})",
    np.minimum: "fminf({}, {})",
    np.copysign: "copysignf({}, {})",
    np.less: "{} < {}",
    np.greater: "{} > {}",
    np.where: "{} ? {} : {}",
}
_SIGNATURE = """extern "C" __global__ void __launch_bounds__(THREADS, 1) {}(
    const Packet* packet, unsigned char* slots, Complex* kept, Complex* drive, const Complex* field
) {{
    const int count = packet->count;
    [[maybe_unused]] const Input* inputs = inputs_of(packet);
    [[maybe_unused]] const Spot* last = reinterpret_cast<const Spot*>(slots + packet->last);
    [[maybe_unused]] Spot* next = reinterpret_cast<Spot*>(slots + packet->next);"""
_FOR_SPOTS = "for (int i = threadIdx.x; i < count; i += THREADS) {"


@dataclass(frozen=True)
class Program:
    """A program is the CUDA source of a rule's update kernels, and the sweeps between them."""

    code: str
    stages: list[str]  # the kernels' names
    sweeps: list[str]  # the methods of `Light` that come between them
    kept: int  # complex vectors that the stages hand on to later ones


def translate(rule: Rule) -> Program:
    """Trace a rule and write its update kernels. Raises TypeError if it cannot be traced."""
    sweeps, result = trace.trace(rule)
    writes: dict[int, list[tuple[str, Value]]] = defaultdict(list)  # by stage
    for stage, (_, drive) in enumerate(sweeps):
        if drive is not None:
            writes[stage].append(("drive[inputs[i].place]", drive))
    writes[len(sweeps)] += [(f"next[i].{name}", value) for name, value in result.items()]

    # Last stage first, since each one adds to what the earlier ones must keep for it.
    places: dict[int, str] = {}
    names = [f"stage_{stage}" for stage in range(len(sweeps) + 1)]
    kernels = [
        _Stage(stage, writes, places).kernel(name)
        for stage, name in reversed(list(enumerate(names)))
    ]
    code = "\n".join([source("complex.cu", "packet.cu", "update.cu"), *reversed(kernels)])
    return Program(code, names, [sweep.name for sweep in sweeps], len(places))


def _expression(value: Value) -> str:
    """Return a value's CUDA expression, with a pair of braces for each operand."""
    if value.function == trace.CONSTANT:
        re, im = (f"{float(part)!r}f" for part in (value.detail.real, value.detail.imag))
        return re if value.kind == REAL else f"Complex{{{{{re}, {im}}}}}"
    if value.function is np.add and value.operands[0].kind != value.kind:
        return "Complex{{{}, 0}} + {}"
    return _EXPRESSIONS[value.function].replace("NAME", str(value.detail))


class _Stage:
    """This writes one stage's kernel.

    A sum's order is one more than the highest order among the sums that it needs. The kernel has a
    loop over the spots for each order of sums, and one for the results. Per-spot values are worked
    out again in each loop that needs them, which is cheaper than storing them.
    """

    def __init__(
        self, stage: int, writes: dict[int, list[tuple[str, Value]]], places: dict[int, str]
    ) -> None:
        self._stage, self._writes, self._places = stage, writes, places
        self._lines: list[str] = []
        self._loop: list[str] = []
        self._shared: dict[int, str] = {}  # variables for all spots, by the id of their value
        self._own: dict[int, str] = {}  # variables of the loop being written
        self._sums_before_value: dict[int, int] = {}
        self._sums_of_order: dict[int, list[Value]] = defaultdict(list)

    def kernel(self, name: str) -> str:
        writes = self._writes[self._stage]
        for _, value in writes:
            self._sums_before(value)
        for order, sums in sorted(self._sums_of_order.items()):
            self._lines.append(f"float sums{order}[{len(sums)}] = {{}};")
            totals = [f"sums{order}[{k}]" for k in range(len(sums))]
            self._write_loop(
                "+=", [(total, s.operands[0]) for total, s in zip(totals, sums, strict=True)]
            )
            self._lines.append(f"sum_over_block(sums{order});")
            self._shared |= zip(map(id, sums), totals, strict=True)
        self._write_loop("=", writes)
        return "\n    ".join([_SIGNATURE.format(name), *self._lines]) + "\n}\n"

    def _is_earlier(self, value: Value) -> bool:
        return value.stage is not None and value.stage < self._stage

    def _sums_before(self, value: Value) -> int:
        """Return the highest order of sum that a value needs, and file each sum under its order."""
        if id(value) not in self._sums_before_value:
            operands = () if self._is_earlier(value) else value.operands
            order = max(map(self._sums_before, operands), default=0)
            if operands and value.function == trace.SUM:
                order += 1
                self._sums_of_order[order].append(value)
            self._sums_before_value[id(value)] = order
        return self._sums_before_value[id(value)]

    def _write_loop(self, operator: str, statements: list[tuple[str, Value]]) -> None:
        self._loop, self._own = [], {}
        ends = [f"{target} {operator} {self._variable(value)};" for target, value in statements]
        self._lines += [_FOR_SPOTS, *(f"    {line}" for line in self._loop + ends), "}"]

    def _variable(self, value: Value) -> str:
        names, lines = (self._own, self._loop) if value.per_spot else (self._shared, self._lines)
        if id(value) not in names:
            if self._is_earlier(value):
                expression = self._kept(value).format("i" if value.per_spot else 0)
            else:
                expression = _expression(value).format(*map(self._variable, value.operands))
            names[id(value)] = f"{'v' if value.per_spot else 's'}{len(names)}"
            lines.append(f"const {value.kind} {names[id(value)]} = {expression};")
        return names[id(value)]

    def _kept(self, value: Value) -> str:
        """Return where an earlier stage stores a value. A scalar is stored for every spot."""
        if id(value) not in self._places:
            part = "" if value.kind == COMPLEX else ".re"
            self._places[id(value)] = f"kept[{len(self._places)} * count + {{}}]{part}"
            self._writes[cast(int, value.stage)].append(
                (self._places[id(value)].format("i"), value)
            )
        return self._places[id(value)]
