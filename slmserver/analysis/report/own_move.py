"""The report of `slmserver report`."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slmserver.analysis.dynamics import CONFIDENCE
from slmserver.analysis.judging import Verdict
from slmserver.analysis.report import sections
from slmserver.analysis.report.page import Page
from slmserver.analysis.report.sections import ROWS, Figures, Table, cell, lowest_depth_cell
from slmserver.analysis.report.style import COLOURS, NAMES, legend, panels

_NOTABLE_GROWTH = 0.05


def _floor(record: Figures, decimals: int) -> str:
    return "not known" if record["floor"] is None else f"{record['floor']:.{decimals}f}"


def summary(results: Figures) -> Table:
    move, model = results["move"], results["settings"]["model"]
    first, *rest = ([label, cell(move, key)] for key, (label, _) in ROWS.items())
    record = move["record"]
    rows = [
        ["Floor", _floor(record, 3)],
        ["Lowest depth, of the first", lowest_depth_cell(move, model)],
        first,
        *rest,
        ["Time (ms)", f"{move['move_time_ms']:.4g}"],
    ]
    if record["end_uniformity"] is not None:
        rows.append(["Uniformity at the end", f"{record['end_uniformity']:.3f}"])
    if record["stored_end"] is not None:
        rows.append(["Ends on a stored mask", "yes" if record["stored_end"] else "no"])
    return ["", NAMES["move"]], rows


def sweep_table(results: Figures, key: str = "sweep", *, with_q: bool = True) -> Table:
    """Tabulate a sweep. Without q, which hardly depends on the step, it fits a terminal."""
    model = results["settings"]["model"]
    rows = [
        [
            f"{row['step_um']:g}",
            f"{row['move_time_ms']:.4g}",
            *([cell(row, "q_min")] if with_q else []),
            f"{row['record']['floor']:.3f}",
            lowest_depth_cell(row, model),
            cell(row, "heating_kt"),
            cell(row, "survival"),
        ]
        for row in results[key]
    ]
    headings = [
        "step_um",
        "Time (ms)",
        *(["q_min"] if with_q else []),
        "Floor",
        "Lowest",
        "Heating (kT)",
        "Survival",
    ]
    return headings, rows


def move_page(results: Figures, verdict: Verdict) -> Page:
    move, settings = results["move"], results["settings"]
    page, verdicts = Page("Will the atoms survive?"), {"move": verdict}
    page.paragraph(results["source"])
    lost, trajectories = move["trajectories_lost"], move["trajectories"]
    limiting = "--traps" if settings["sampled_traps"] < settings["traps"] else "--atoms"
    page.paragraph(
        f"Of {trajectories} simulated atoms, {lost or 'none'} {'were' if lost > 1 else 'was'} "
        f"lost. The survival is {cell(move, 'survival')}, so of {settings['traps']} atoms expect "
        f"to lose {cell(move, 'expected_loss')}. The bounds hold with {CONFIDENCE:.0%} confidence, "
        f"and a larger {limiting} tightens them. "
        f"The move takes {move['move_time_ms']:.4g} ms, and its floor is "
        f"{_floor(move['record'], 2)}. At its lowest a trap has "
        f"{move['lowest_depth'][settings['model']]:.2f} of its first depth, where the two-endpoint "
        f"q says {move['q_min']:.2f}. Check the settings in the last section against your own.",
        "lead",
    )
    for warning in results["warnings"]:
        page.paragraph(f"Warning: {warning}.", "warning")
    page.table(*summary(results))
    page.paragraph(
        "The floor is the one that a move asks for and that its record gives: the deepest dip of "
        "any trap in a refresh, measured from the traps' mean depth in the dimmer of the two "
        "frames. The lowest depth is measured from each trap's own depth in the first frame, so it "
        "also follows a slow change of all depths."
    )
    sections.sampling(page, settings)
    first, last = np.abs(verdict.replay.fields[[0, -1]]) ** 2
    if abs((growth := float(np.mean(last / first))) - 1) > _NOTABLE_GROWTH:
        page.paragraph(
            f"The traps end {growth:.2f} times as deep as they began. Lowest depths are relative "
            "to the first frame, and so include that change. Made slowly, it alone would give a "
            f"heating of about {3 * (np.sqrt(growth) - 1):.2f} kT."
        )
    if sweep := results["sweep"]:
        page.heading("Choosing the step")
        page.paragraph(
            f"{_advice(sweep)} Each row is the move planned and solved afresh, with "
            f"{sweep[0]['trajectories']} trajectories. The time includes the fades."
        )
        page.table(*sweep_table(results))
        page.figure(
            _sweep_plot(sweep, settings["model"]),
            "Move time, depth and survival against the step. Bars reach down to survival's bound.",
        )
    if results["other_sweep"]:
        page.heading("What low_flicker buys")
        page.paragraph(
            "solver.low_flicker chooses each grey with its last one in mind, and gives fast traps "
            f"more light. The same sweep with it {'off' if results['low_flicker'] else 'on'}:"
        )
        page.table(*sweep_table(results, "other_sweep"))
        page.figure(_flicker_plot(results), "Floor and survival against the move's time.")
    sections.light(page, verdicts, settings["model"])
    sections.atoms(page, verdicts, {})
    sections.frames(page, verdicts)
    sections.method(page, settings, move)
    return page


def _advice(sweep: Sequence[Figures]) -> str:
    safe = list(takewhile(lambda row: not row["trajectories_lost"], sweep))
    if not safe:
        return "Atoms were lost even at the smallest step."
    return f"No atom was lost at steps of up to {safe[-1]['step_um']:g} µm."


def _flicker_plot(results: Figures) -> Figure:
    figure, (depth, survival) = panels(2, 3.0)
    own = results["low_flicker"]
    for sweep, low_flicker in ((results["sweep"], own), (results["other_sweep"], not own)):
        times_ms, colour = [row["move_time_ms"] for row in sweep], f"C{int(low_flicker)}"
        label = f"low_flicker {'on' if low_flicker else 'off'}"
        floors = [row["record"]["floor"] for row in sweep]
        depth.plot(times_ms, floors, "o-", c=colour, label=label)
        _survivals(survival, times_ms, sweep, colour)
    depth.set(xlabel="move time (ms)", ylabel="floor", ylim=(0, None))
    survival.set(xlabel="move time (ms)", ylabel="survival", ylim=(-0.04, 1.04))
    return legend(figure)


def _sweep_plot(sweep: Sequence[Figures], model: str) -> Figure:
    figure, (time, depth, survival) = panels(3, 3.0)
    steps_um, colour = [row["step_um"] for row in sweep], COLOURS["move"]
    time.plot(steps_um, [row["move_time_ms"] for row in sweep], "o-", color=colour)
    q_min, lowest = [row["q_min"] for row in sweep], [row["lowest_depth"][model] for row in sweep]
    depth.plot(steps_um, q_min, "o:", color=COLOURS["q"], label=NAMES["q"])
    depth.plot(steps_um, lowest, "o-", color=COLOURS[model], label=f"lowest depth: {NAMES[model]}")
    depth.plot(steps_um, [row["record"]["floor"] for row in sweep], "s--", c="C1", label="floor")
    _survivals(survival, steps_um, sweep, colour)
    for axes, label in ((time, "move time (ms)"), (depth, "depth"), (survival, "survival")):
        axes.set(xlabel="step (µm)", ylabel=label)
    time.set_ylim(bottom=0)
    depth.set_ylim(bottom=0)
    survival.set_ylim(-0.04, 1.04)
    return legend(figure)


def _survivals(axes: Axes, along: Sequence[float], sweep: Sequence[Figures], colour: str) -> None:
    survivals = [row["survival"] for row in sweep]
    axes.plot(along, survivals, "o-", color=colour)
    axes.vlines(along, [row["survival_bound"] for row in sweep], survivals, colour)
