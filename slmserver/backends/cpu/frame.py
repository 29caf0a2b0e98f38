"""A whole frame in compiled code. One thread runs the rule, and others help with its sweeps."""

from typing import NamedTuple

import numba
import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.backends.cpu import atomics, machine, program
from slmserver.backends.cpu.kernels import compiled
from slmserver.backends.cpu.program import Program
from slmserver.backends.cpu.records import (
    Bytes,
    ByteTable,
    Complex64s,
    Float32s,
    Int64s,
    kind_of,
    reader,
    write,
)
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.sweep import MEASURE, TRIAL_RENDER, Sources, read_traps, sweep_run
from slmserver.backends.cpu.tables import Layout, PanelTables, Scratch, StripTables, WideTaps
from slmserver.compiling import ANY_MASK, COMPLEXES, REALS, WHOLES, cached, taking

# The entries of `control`, a cache line apart. The first three count runs over all sweeps.
POSTED, TAKEN, DONE, MODE, CLOSED = range(0, 40, 8)
ROW, ROOM, PACED = range(40, 43)  # the next instruction; `Light.room_for`; whether to pause
FINISHED, PAUSED, WAITING = range(3)
_SPINS = 50_000  # a few milliseconds at most, which bridges the gap between two iterations


class Job(NamedTuple):
    """What the threads share for one frame."""

    panel: Bytes  # these four are records
    layout: Bytes
    traps: Bytes
    strips: Bytes
    wides: WideTaps
    old_mask: ByteTable
    new_mask: ByteTable
    runs: Int64s  # run k has the blocks from runs[k] up to runs[k + 1]
    fields: Float32s  # the drive, and then what each run contributes
    program: Program
    registers: Float32s


_read_job = reader(Job)
_RECORD, _CONTROL = kind_of(Bytes), kind_of(Int64s)


def _store(memory: Bytes, record: Layout | PanelTables | Scratch | StripTables) -> None:
    write(memory, record)


store = cached(_store)


@taking(
    _RECORD, _RECORD, _RECORD, _RECORD, _RECORD, _CONTROL, _CONTROL, kind_of(Complex64s),
    ANY_MASK, kind_of(ByteTable), _CONTROL, kind_of(Float32s), kind_of(Program), kind_of(Float32s),
    WHOLES, REALS, COMPLEXES, COMPLEXES, REALS, REALS, COMPLEXES, REALS, REALS,
    counts_references=False,
)  # fmt: skip
def begin(
    job: Bytes, panel: Bytes, layout: Bytes, traps: Bytes, strips: Bytes,
    wide_cells: Int64s, wide_offsets: Int64s, wide_taps: Complex64s,
    old_mask: ByteTable, new_mask: ByteTable, runs: Int64s, fields: Float32s,
    code: Program, registers: Float32s,
    origin: Integers, was: Floats, drive: Complexes, field: Complexes,
    amplitudes: Floats, parked: Floats, seed: Complexes, moving: Floats, share: Floats,
) -> bool:  # fmt: skip
    """Write the job and load the registers. False if the arrays do not fit one another."""
    order, wides = read_traps(traps).order, WideTaps(wide_cells, wide_offsets, wide_taps)
    for size in (len(origin), len(amplitudes), len(parked), len(seed), len(moving), len(share)):
        if size != len(order):
            return False
    for before in origin:
        if before >= min(len(was), len(drive), len(field)):
            return False
    write(
        job,
        Job(panel, layout, traps, strips, wides, old_mask, new_mask, runs, fields, code, registers),
    )
    machine.load(
        registers, code.scalars, order, origin, was, drive, field,
        amplitudes, parked, seed, moving, share,
    )  # fmt: skip
    return True


@compiled
def _take_runs(memory: Bytes, control: Int64s, scratch: Bytes, leading: bool) -> bool:
    """Work on what is posted, and spin for more. The leader stops, with True, once it is done."""
    spins = 0
    while spins < _SPINS and not atomics.read(control, CLOSED):
        ticket = atomics.read(control, TAKEN)
        if ticket >= atomics.read(control, POSTED):
            if leading and atomics.read(control, DONE) == ticket:
                return True
            spins += 1
            atomics.relax()
        elif atomics.replace(control, TAKEN, ticket, ticket + 1):
            job, spins = _read_job(memory), 0
            run, size = ticket % (len(job.runs) - 1), 2 * len(read_traps(job.traps).pistons)
            sources = Sources(
                job.panel, job.layout, job.traps, job.strips, scratch,
                job.wides, job.old_mask, job.new_mask,
            )  # fmt: skip
            field = job.fields[(run + 1) * size : (run + 2) * size]
            sweep_run(control[MODE], sources, job.runs[run], job.runs[run + 1], job.fields, field)
            atomics.add(control, DONE, 1)
    return False


@compiled
def _lead(job: Job, control: Int64s) -> bool:
    """Run the program until it has posted a sweep, and give False at its end."""
    code, memory, scalars = job.program.code, job.registers, job.program.scalars
    count, runs, row = len(read_traps(job.traps).order), len(job.runs) - 1, control[ROW]
    vectors = (count + LANES - 1) // LANES
    while True:
        row = machine.execute(code, row, memory, scalars, count)
        op, to, detail = code[row, 0], machine.place(code[row, 1], scalars, vectors), code[row, 2]
        if op == program.ROOM:
            machine.set_all(memory, to, 1.0 if control[ROOM] >= detail else 0.0)
        elif op == program.FIELD:  # in a fixed order, so that who took a run changes no bit
            machine.copy(memory, to, 1, job.fields, 2 * vectors + detail % 2, 2, vectors)
            for run in range(2, runs + 1):
                machine.accumulate(memory, to, job.fields, 2 * vectors * run + detail % 2, vectors)
        elif op == program.END:
            control[ROW] = row
            return False
        else:
            for part in range(2 if op != MEASURE else 0):
                drive = machine.place(code[row, 2 + part], scalars, vectors)
                machine.copy(job.fields, part, 2, memory, drive, 1, vectors)
            if op > TRIAL_RENDER or control[ROOM]:
                control[ROW], control[MODE] = row + 1, op
                atomics.add(control, POSTED, runs)
                return True
            for part in range(2):
                seed = machine.place(program.SEED + part, scalars, vectors)
                machine.copy(memory, seed, 1, job.fields, part, 2, vectors)
            row = job.program.ending - 1
        row += 1


@taking(_RECORD, _CONTROL, _RECORD, numba.boolean, counts_references=False)
def work(job: Bytes, control: Int64s, scratch: Bytes, leading: bool) -> int:
    """Help until no sweep comes; or lead until FINISHED, or PAUSED after a paced projection.

    WAITING means that another thread is slow, and may need this very core. Call again then.
    """
    while _take_runs(job, control, scratch, leading):
        if control[PACED] == PAUSED and control[MODE] <= TRIAL_RENDER and control[POSTED]:
            return PAUSED
        control[PACED] = min(control[PACED], PAUSED)
        if not _lead(_read_job(job), control):
            control[CLOSED] = 1
            return FINISHED
    return WAITING


@taking(_RECORD, _CONTROL, numba.complex128[:, ::1], counts_references=False)
def read_results(memory: Bytes, control: Int64s, results: Complexes) -> None:
    """The amplitudes, drive and field of a finished frame; or, in one row, a paused one's field."""
    job = _read_job(memory)
    order, scalars = read_traps(job.traps).order, job.program.scalars
    if control[CLOSED]:
        names = job.program.code[control[ROW] + 1]
        for k in range(3):
            machine.unload(
                job.registers, scalars, order, names[max(2 * k - 1, 0)], names[2 * k], results[k]
            )
        return
    size = 2 * len(read_traps(job.traps).pistons)
    for spot in range(len(order)):
        total, at = np.complex128(0), spot + spot // LANES * LANES
        for run in range(1, len(job.runs)):
            total += complex(job.fields[run * size + at], job.fields[run * size + at + LANES])
        results[0, order[spot]] = total
