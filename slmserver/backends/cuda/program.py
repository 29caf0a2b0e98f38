"""A rule as CUDA: one kernel for each stage, to run before, between and after its sweeps."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from slmserver.backends.base import Light, Request, Rule, Spots
from slmserver.backends.cuda.device import source
from slmserver.backends.cuda.trace import COMPLEX, REAL, Clock, Value

# As in update.cu.
INPUT = np.dtype(
    [
        ("seed", "c8"),
        ("amplitudes", "f4"),
        ("parked", "f4"),
        ("moving", "f4"),
        ("share", "f4"),
        ("origin", "i4"),
        ("place", "i4"),
    ]
)
SPOT = np.dtype([("drive", "c8"), ("field", "c8"), ("amplitudes", "f4"), ("unused", "f4")])

_SIGNATURE = """extern "C" __global__ void __launch_bounds__(THREADS, 1) {}(
    int count, const Input* inputs, const Spot* last, Spot* next,
    Complex* kept, Complex* drive, const Complex* field) {{"""
_FOR_SPOTS = "for (int i = threadIdx.x; i < count; i += THREADS) {"


@dataclass(frozen=True)
class Program:
    code: str
    stages: list[str]  # the kernels' names
    sweeps: list[str]  # "project", "render" or "measure", one fewer
    kept: int  # complex vectors that the stages hand on to later ones


class _Recorder:
    """The `Light` that a rule is traced with."""

    def __init__(self) -> None:
        self.clock = Clock()
        self.sweeps: list[str] = []
        self.writes: dict[int, list[tuple[str, Value]]] = defaultdict(list)  # by stage

    def project(self, drive: Value) -> Value:
        return self._sweep("project", drive)

    def render(self, drive: Value) -> Value:
        return self._sweep("render", drive)

    def measure(self) -> Value:
        return self._sweep("measure", None)

    def inputs(self, record: np.dtype[Any], holder: str, names: tuple[str, ...]) -> list[Any]:
        kinds = [COMPLEX if record[name].kind == "c" else REAL for name in names]
        pairs = zip(kinds, names, strict=True)
        return [Value(self.clock, None, kind, True, f"{holder}.{name}") for kind, name in pairs]

    def allows(self, iterations: int) -> bool:
        return True

    def _sweep(self, name: str, drive: Value | None) -> Value:
        if drive is not None:
            self.writes[self.clock.stage].append(("drive[inputs[i].place]", drive))
        self.sweeps.append(name)
        self.clock.stage += 1
        return Value(self.clock, self.clock.stage, COMPLEX, True, "field[inputs[i].place]")


def translate(rule: Rule) -> Program:
    recorder = _Recorder()
    last = Spots(*recorder.inputs(SPOT, "carried(last, inputs[i].origin)", Spots._fields))
    request = Request(*recorder.inputs(INPUT, "inputs[i]", Request._fields))
    result = rule(cast(Light, recorder), last, request)
    for name, value in result._asdict().items():
        recorder.writes[recorder.clock.stage].append((f"next[i].{name}", value))

    # Last stage first, since each one adds to what the earlier ones must keep for it.
    places: dict[int, str] = {}
    names = [f"stage_{stage}" for stage in range(len(recorder.sweeps) + 1)]
    kernels = [
        _Stage(stage, recorder.writes, places).kernel(name)
        for stage, name in reversed(list(enumerate(names)))
    ]
    code = "\n".join([source("complex.cu", "update.cu"), *reversed(kernels)])
    return Program(code, names, recorder.sweeps, len(places))


class _Stage:
    """Writes one kernel: a loop over the spots for each round of sums, and one for the results.

    Per-spot values are worked out again in each loop that needs them, which is cheaper than memory.
    """

    def __init__(
        self, stage: int, writes: dict[int, list[tuple[str, Value]]], places: dict[int, str]
    ) -> None:
        self._stage, self._writes, self._places = stage, writes, places
        self._lines: list[str] = []
        self._loop: list[str] = []
        self._shared: dict[int, str] = {}  # variables for all spots, by the id of their value
        self._own: dict[int, str] = {}  # variables of the loop being written
        self._depths: dict[int, int] = {}
        self._rounds: dict[int, list[Value]] = defaultdict(list)

    def kernel(self, name: str) -> str:
        writes = self._writes[self._stage]
        for _, value in writes:
            self._depth(value)
        for depth, sums in sorted(self._rounds.items()):
            self._lines.append(f"float sums{depth}[{len(sums)}] = {{}};")
            totals = [f"sums{depth}[{k}]" for k in range(len(sums))]
            self._write_loop(
                "+=", [(total, s.operands[0]) for total, s in zip(totals, sums, strict=True)]
            )
            self._lines.append(f"sum_over_block(sums{depth});")
            self._shared |= zip(map(id, sums), totals, strict=True)
        self._write_loop("=", writes)
        return "\n    ".join([_SIGNATURE.format(name), *self._lines]) + "\n}\n"

    def _is_earlier(self, value: Value) -> bool:
        return value.stage is not None and value.stage < self._stage

    def _depth(self, value: Value) -> int:
        """How many rounds of sums a value waits for. Files each sum under its round."""
        if id(value) not in self._depths:
            operands = () if self._is_earlier(value) else value.operands
            depth = max(map(self._depth, operands), default=0)
            if operands and value.expression is None:
                depth += 1
                self._rounds[depth].append(value)
            self._depths[id(value)] = depth
        return self._depths[id(value)]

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
                assert value.expression is not None
                expression = value.expression.format(*map(self._variable, value.operands))
            names[id(value)] = f"{'v' if value.per_spot else 's'}{len(names)}"
            lines.append(f"const {value.kind} {names[id(value)]} = {expression};")
        return names[id(value)]

    def _kept(self, value: Value) -> str:
        """Where a value's own stage leaves it. One for all spots is left at every spot's place."""
        if id(value) not in self._places:
            part = "" if value.kind == COMPLEX else ".re"
            self._places[id(value)] = f"kept[{len(self._places)} * count + {{}}]{part}"
            self._writes[cast(int, value.stage)].append(
                (self._places[id(value)].format("i"), value)
            )
        return self._places[id(value)]
