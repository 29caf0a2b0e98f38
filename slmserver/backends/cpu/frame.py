"""A whole frame in compiled code. The leading thread runs the rule, and others help to sweep."""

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
    numba_type,
    reader,
    write,
)
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.sweep import MEASURE, TRIAL_RENDER, SweepInputs, read_traps, sweep_run
from slmserver.backends.cpu.tables import Layout, PanelTables, Scratch, StripTables, WideTaps
from slmserver.compiling import ANY_MASK, COMPLEXES, REALS, WHOLES, cached, taking

# The threads meet in an array called `control`. The entries that all of them use are a cache line
# apart, and the first three count runs of blocks over all of the frame's sweeps.
POSTED = 0  # the runs that the leader has offered
TAKEN = 8  # the runs that a thread has begun
DONE = 16  # the runs that are finished
MODE = 24  # the kind of sweep that is posted
CLOSED = 32  # 1 once the frame is over
MOST_SPINS = 33  # how many turns of its loop a thread waits for the next run
# Only the leader uses the rest.
NEXT_INSTRUCTION = 40
ITERATIONS_ALLOWED = 41  # how many more `Progress` allows, which answers `Light.room_for`
PAUSE = 42  # when to return to Python, so that `Progress` can see the field
CONTROL_SIZE = 43

NEVER, AFTER_POSTING, AFTER_THIS_SWEEP, AFTER_NEXT_SWEEP = range(4)  # for control[PAUSE]
FINISHED, PAUSED, WAITING = range(3)  # what `work` returns


class Job(NamedTuple):
    """A job is all that the threads share for one frame."""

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
_RECORD, _CONTROL = numba_type(Bytes), numba_type(Int64s)


def _store(memory: Bytes, record: Layout | PanelTables | Scratch | StripTables) -> None:
    write(memory, record)


#: Write tables to a record from Python. It is compiled once for each type of table.
store = cached(_store)


@taking(
    *5 * [_RECORD],
    *map(numba_type, (Int64s, Int64s, Complex64s)),  # the fields of `WideTaps`
    ANY_MASK,
    *map(numba_type, (ByteTable, Int64s, Float32s, Program, Float32s)),
    WHOLES,
    *(REALS, COMPLEXES, COMPLEXES),  # the fields of `Spots`
    *(REALS, REALS, COMPLEXES, REALS, REALS, REALS),  # the fields of `Setpoint`
    counts_references=False,
)
def begin(
    job: Bytes,
    panel: Bytes,
    layout: Bytes,
    traps: Bytes,
    strips: Bytes,
    wide_cells: Int64s,
    wide_offsets: Int64s,
    wide_taps: Complex64s,
    old_mask: ByteTable,
    new_mask: ByteTable,
    runs: Int64s,
    fields: Float32s,
    code: Program,
    registers: Float32s,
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
) -> bool:
    """Write the job and load the registers. Returns False if the arrays' sizes do not agree."""
    order, wides = read_traps(traps).order, WideTaps(wide_cells, wide_offsets, wide_taps)
    sizes = len(amplitudes), len(parked), len(seed), len(moving), len(share), len(steer)
    if not min(sizes) == max(sizes) == len(origin) == len(order):
        return False
    for before in origin:
        if before >= min(len(last_amplitudes), len(drive), len(field)):
            return False
    write(
        job,
        Job(panel, layout, traps, strips, wides, old_mask, new_mask, runs, fields, code, registers),
    )
    machine.load(
        registers,
        code.scalars,
        order,
        origin,
        last_amplitudes,
        drive,
        field,
        amplitudes,
        parked,
        seed,
        moving,
        share,
        steer,
    )
    return True


@compiled
def _take_runs(memory: Bytes, control: Int64s, scratch: Bytes, leading: bool) -> bool:
    """Sweep the runs that are posted, and spin while waiting for more.

    The leader gets True as soon as all of them are done. Any thread gets False if the frame is
    closed or the wait is too long.
    """
    spins = 0
    while spins < control[MOST_SPINS] and not atomics.read(control, CLOSED):
        ticket = atomics.read(control, TAKEN)
        if ticket >= atomics.read(control, POSTED):
            if leading and atomics.read(control, DONE) == ticket:
                return True
            spins += 1
            atomics.relax()
        elif atomics.compare_and_swap(control, TAKEN, ticket, ticket + 1):
            job, spins = _read_job(memory), 0
            run, size = ticket % (len(job.runs) - 1), 2 * len(read_traps(job.traps).pistons)
            inputs = SweepInputs(
                job.panel,
                job.layout,
                job.traps,
                job.strips,
                scratch,
                job.wides,
                job.old_mask,
                job.new_mask,
            )
            field = job.fields[(run + 1) * size : (run + 2) * size]
            sweep_run(control[MODE], inputs, job.runs[run], job.runs[run + 1], job.fields, field)
            atomics.add(control, DONE, 1)
    return False


@compiled
def _lead(job: Job, control: Int64s) -> bool:
    """Run the program until it has posted a sweep. Returns False if it has ended instead."""
    code, memory, scalars = job.program.code, job.registers, job.program.scalars
    count = len(read_traps(job.traps).order)
    runs = len(job.runs) - 1
    counter = control[NEXT_INSTRUCTION]
    vectors = (count + LANES - 1) // LANES
    while True:
        counter = machine.execute(code, counter, memory, scalars, count)
        op = code[counter, 0]
        to = machine.place(code[counter, 1], scalars, vectors)
        detail = code[counter, 2]
        if op == program.ROOM:
            machine.set_all(memory, to, 1.0 if control[ITERATIONS_ALLOWED] >= detail else 0.0)
        elif op == program.FIELD:  # the order of the sum is fixed, so results repeat to the bit
            machine.copy(memory, to, 1, job.fields, 2 * vectors + detail % 2, 2, vectors)
            for run in range(2, runs + 1):
                machine.accumulate(memory, to, job.fields, 2 * vectors * run + detail % 2, vectors)
        elif op == program.END:
            control[NEXT_INSTRUCTION] = counter
            return False
        else:
            for part in range(2 if op != MEASURE else 0):
                drive = machine.place(code[counter, 2 + part], scalars, vectors)
                machine.copy(job.fields, part, 2, memory, drive, 1, vectors)
            if op > TRIAL_RENDER or control[ITERATIONS_ALLOWED]:
                control[NEXT_INSTRUCTION], control[MODE] = counter + 1, op
                atomics.add(control, POSTED, runs)
                return True
            # The frame is cut short: the rule's ending takes over, with this drive as its seed.
            for part in range(2):
                seed = machine.place(program.SEED + part, scalars, vectors)
                machine.copy(memory, seed, 1, job.fields, part, 2, vectors)
            counter = job.program.ending - 1
        counter += 1


@taking(_RECORD, _CONTROL, _RECORD, numba.boolean, counts_references=False)
def work(job: Bytes, control: Int64s, scratch: Bytes, leading: bool) -> int:
    """Do one thread's share of a frame, and return FINISHED, PAUSED or WAITING.

    A helper sweeps until no more runs come. The leader also runs the program, until it is FINISHED,
    or is PAUSED at the point that control[PAUSE] names. WAITING tells the leader that another
    thread is slow, and may need this very core; it should sleep briefly and call again.
    """
    while _take_runs(job, control, scratch, leading):
        if control[PAUSE] == AFTER_THIS_SWEEP and control[MODE] <= TRIAL_RENDER and control[POSTED]:
            return PAUSED
        if control[PAUSE] == AFTER_NEXT_SWEEP:
            control[PAUSE] = AFTER_THIS_SWEEP
        if not _lead(_read_job(job), control):
            control[CLOSED] = 1
            return FINISHED
        if control[PAUSE] == AFTER_POSTING:
            return PAUSED
    return WAITING


@taking(_RECORD, _CONTROL, numba.complex128[:, ::1], counts_references=False)
def read_results(memory: Bytes, control: Int64s, results: Complexes) -> None:
    """Write a finished frame's amplitudes, drive and field to the three rows of `results`.

    For a paused frame, write the last sweep's field to the first row.
    """
    job = _read_job(memory)
    order, scalars = read_traps(job.traps).order, job.program.scalars
    if control[CLOSED]:
        names = job.program.code[control[NEXT_INSTRUCTION] + 1]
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
