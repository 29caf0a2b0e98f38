"""A rule as a list of instructions on real vectors, which `machine` runs between the sweeps.

So a new method, or another number of iterations, compiles nothing.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from slmserver.backends import trace
from slmserver.backends.base import Rule, Setpoint, Spots
from slmserver.backends.cpu.records import Int64Table
from slmserver.backends.cpu.sweep import (
    DRAW,
    DRAW_LOW_FLICKER,
    MEASURE,
    PROJECT,
    RENDER,
    RENDER_LOW_FLICKER,
    TRIAL_RENDER,
)

# An instruction is one of these or a sweep's mode, its result's register, and three operands.
# Registers from 0 up have a number for each spot; those from -1 down have one for all.
(
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    SQRT,
    MAXIMUM,
    MINIMUM,
    COPYSIGN,
    ANGLE,  # of the complex number whose parts are the first two operands
    IF_NEGATIVE,  # the second operand where the first is negative, and otherwise the third
    SUM,  # over the spots
    CONSTANT,  # the float32 whose bits are the operand
    COUNT,  # the number of spots
    ROOM,  # `Light.room_for`
    FIELD,  # the real or the imaginary part of the last sweep's field
    END,
) = range(MEASURE + 1, MEASURE + 17)

#: The first registers hold the rule's inputs, and are never overwritten.
INPUTS = (
    *((trace.LAST, name) for name in ("amplitudes", "drive", "drive", "field", "field")),
    *(
        (trace.SETPOINT, name)
        for name in ("amplitudes", "parked", "moving", "share", "steer", "seed", "seed")
    ),
)
SEED = INPUTS.index((trace.SETPOINT, "seed"))
assert {name for _, name in INPUTS} == {*Spots._fields, *Setpoint._fields}

_MODES = {"project": PROJECT, "render": RENDER, "measure": MEASURE}
_MODES |= {"render_low_flicker": RENDER_LOW_FLICKER, "trial_render": TRIAL_RENDER}
_OPERATIONS = {np.divide: DIVIDE, np.sqrt: SQRT, np.maximum: MAXIMUM, np.minimum: MINIMUM}
_OPERATIONS |= {np.copysign: COPYSIGN, np.add: ADD, np.subtract: SUBTRACT, np.multiply: MULTIPLY}


class Program(NamedTuple):
    """A program is a rule's instructions, and then those of its ending.

    The row of `code` after an END names the registers of the amplitudes, the drive and the field.
    """

    code: Int64Table
    ending: int  # the first instruction of the rule's ending, for a frame that is cut short
    vectors: int  # how many registers have a number for each spot
    scalars: int  # how many have one number for all spots


class _Node:
    """A node is one real value of the rule. Equal values share one node."""

    def __init__(self, operation: int, operands: "tuple[_Node, ...]", detail: int, per_spot: bool):
        self.operation, self.operands, self.detail = operation, operands, detail
        self.per_spot, self.scheduled = per_spot, False
        self.register: int | None = None


@lru_cache(maxsize=64)
def assemble(rule: Rule) -> Program:
    """Trace a rule and its ending, and turn them into a program."""
    parts = [_Assembler(rule), _Assembler(getattr(rule, "ending", rule))]
    code = np.array([row for part in parts for row in part.code], np.int64)
    vectors, scalars = (max(part.used[kind] for part in parts) for kind in (True, False))
    return Program(code, len(parts[0].code), vectors, scalars)


@lru_cache
def drawing(low_flicker: bool) -> Program:
    """The program that draws the mask of the setpoint's seed, and has no results."""
    code = [[DRAW_LOW_FLICKER if low_flicker else DRAW, 0, SEED, SEED + 1, 0], [END, 0, 0, 0, 0]]
    return Program(np.array(code, np.int64), 0, len(INPUTS), 0)


class _Assembler:
    """An assembler splits a trace into real operations, orders them, and gives them registers."""

    def __init__(self, rule: Rule) -> None:
        self._nodes: dict[Any, _Node] = {}
        self._parts: dict[int, tuple[_Node, ...]] = {}  # by the id of the traced value
        self._schedule: list[_Node] = []
        sweeps, result = trace.trace(rule)
        for stage, (name, drive) in enumerate(sweeps, 1):
            self._add_to_schedule(
                _Node(_MODES[name], self._lower(drive) if drive is not None else (), 0, False)
            )
            for part in self._field(stage):
                self._add_to_schedule(part)
        outputs = [part for value in result.values() for part in self._lower(value)]
        self._add_to_schedule(_Node(END, tuple(outputs), 0, False))
        self.used = {True: len(INPUTS), False: 0}
        self.code = self._with_registers()

    def _add_to_schedule(self, node: _Node) -> None:
        if not node.scheduled and node.register is None:
            for operand in node.operands:
                self._add_to_schedule(operand)
            node.scheduled = True
            self._schedule.append(node)

    def _with_registers(self) -> list[list[int]]:
        last_use = {id(x): k for k, node in enumerate(self._schedule) for x in node.operands}
        free: dict[bool, list[Any]] = {True: [], False: []}
        code: list[list[Any]] = []
        for k, node in enumerate(self._schedule):
            operands = [x.register for x in node.operands] or [node.detail]
            for spent in {id(x): x for x in node.operands if last_use[id(x)] == k}.values():
                if spent.scheduled:
                    free[spent.per_spot].append(spent.register)
            if node.operation == END:
                code += [[END, 0, 0, 0, 0], operands]
            elif id(node) in last_use or node.operation <= MEASURE:
                if not free[kind := node.per_spot]:
                    free[kind].append(self.used[kind] if kind else -1 - self.used[kind])
                    self.used[kind] += 1
                node.register = free[kind].pop()
                code.append([node.operation, node.register, *(operands * 3)[:3]])
        return code

    def _node(self, operation: int, *operands: _Node, detail: int = 0) -> _Node:
        key = operation, detail, *map(id, operands)
        if key not in self._nodes:
            per_spot = operation == FIELD or any(x.per_spot for x in operands)
            self._nodes[key] = _Node(operation, operands, detail, per_spot and operation != SUM)
        return self._nodes[key]

    def _constant(self, number: float) -> _Node:
        return self._node(CONSTANT, detail=int(np.float32(number).view(np.int32)))

    def _field(self, stage: int) -> tuple[_Node, ...]:
        return tuple(self._node(FIELD, detail=2 * stage + part) for part in range(2))

    def _arithmetic(self, operation: int, a: _Node, b: _Node) -> _Node:
        """Make the node for a and b, leaving out sums with zero and products with zero or one."""
        zero, one = self._constant(0), self._constant(1)
        if operation == MULTIPLY and (zero in (a, b) or one in (a, b)):
            return zero if zero in (a, b) else b if a is one else a
        if (b is zero and operation in (ADD, SUBTRACT)) or (a is zero and operation == ADD):
            return a if b is zero else b
        return self._node(operation, a, b)

    def _lower(self, value: trace.Value) -> tuple[_Node, ...]:
        """Return one node for a real value, or two for a complex one. True is a negative real."""
        if id(value) not in self._parts:
            operands = [self._lower(operand) for operand in value.operands]
            self._parts[id(value)] = (
                self._lower_operation(value, *operands) if operands else self._lower_input(value)
            )
        return self._parts[id(value)]

    def _lower_input(self, value: trace.Value) -> tuple[_Node, ...]:
        if value.function == trace.CONSTANT:
            parts = self._constant(value.detail.real), self._constant(value.detail.imag)
            return parts if value.kind == trace.COMPLEX else parts[:1]
        if value.function == trace.FIELD:
            return self._field(value.stage or 0)
        if value.function in (trace.ROOM, trace.COUNT):
            return (_Node(ROOM if value.detail else COUNT, (), value.detail or 0, False),)
        registers = [k for k, name in enumerate(INPUTS) if name == (value.function, value.detail)]
        nodes = tuple(_Node(END, (), 0, True) for _ in registers)
        for node, register in zip(nodes, registers, strict=True):
            node.register = register
        return nodes

    def _lower_operation(
        self, value: trace.Value, *operands: tuple[_Node, ...]
    ) -> tuple[_Node, ...]:
        function, do, zero = value.function, self._arithmetic, self._constant(0)
        (a, b), (c, d) = ((*parts, zero)[:2] for parts in (operands[0], operands[-1]))
        if function is np.where:
            return tuple(self._node(IF_NEGATIVE, a, *x) for x in zip(*operands[1:], strict=True))
        if value.kind == trace.COMPLEX:
            if function is np.multiply:
                re = do(SUBTRACT, do(MULTIPLY, a, c), do(MULTIPLY, b, d))
                return re, do(ADD, do(MULTIPLY, a, d), do(MULTIPLY, b, c))
            if function is np.conjugate:
                return a, do(SUBTRACT, zero, b)
            return do(_OPERATIONS[function], a, c), do(
                _OPERATIONS[function], b, c if function is np.divide else d
            )
        if function in _OPERATIONS:
            return (do(_OPERATIONS[function], a, c),)
        results = {
            np.real: lambda: a,
            np.imag: lambda: b,
            np.negative: lambda: do(SUBTRACT, zero, a),
            np.less: lambda: do(SUBTRACT, a, c),
            np.greater: lambda: do(SUBTRACT, c, a),
            np.angle: lambda: self._node(ANGLE, a, b),
            np.absolute: lambda: self._node(SQRT, do(ADD, do(MULTIPLY, a, a), do(MULTIPLY, b, b))),
            trace.SUM: lambda: self._node(SUM, a),
        }
        return (results[function](),)
