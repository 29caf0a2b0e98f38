"""A move's compiled figures, against their definitions."""

import numpy as np
import pytest

import oracle
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import Plan, Style
from slmserver.solver import Optics, Solver
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.traps import Traps

OPTICS = Optics(width=200, height=64)


@pytest.mark.parametrize("parks", [False, True])
def test_every_frames_figures_while_traps_fade_ramp_and_change_places(parks):
    settings = {"hold_efficiency": 0.6, "parking_um": [90, 91]} if parks else {}
    solver, ids = Solver(OPTICS, backend="cpu", **settings), np.array([6, 4, 3, 1, 0])
    start = solver.update(oracle.grid(4, 2, 24.0), np.linspace(3, 4, 8))
    end = Traps(1.05 * start.positions_um[ids], np.linspace(3, 3.5, 5), ids)
    style = Style(step_um=0.5, fade_frames=3)
    plan = Plan(OPTICS, start.aim.traps, end, style, solver.parking_um)

    def carried(frame):
        rows = [list(frame.ids).index(each) for each in ids]
        amplitudes = frame.amplitudes[rows]
        wanted = amplitudes if parks else amplitudes / np.linalg.norm(amplitudes)
        return frame.mask.astype(int), frame.positions_um[rows], wanted, frame.field[rows]

    *_, wanted, field = before = carried(start)
    first, floor, step_rad = np.abs(field / wanted) ** 2, 1.0, 0.0
    for step in solve_plan(solver, start, plan, [], MeasuredPatterns()):
        after = carried(step.frame)
        masks, places_um, wanted, fields = map(np.array, zip(before, after, strict=True))
        midway = oracle.mask_field(OPTICS, masks.sum(0) // 2, places_um.mean(0))
        depths = np.abs(fields / wanted) ** 2
        lowest = min(depths[1].min(), np.min(np.abs(midway / wanted.mean(0)) ** 2))
        floor = min(floor, lowest / depths.mean(1).min())
        step_rad = max(step_rad, np.abs(oracle.phase_steps(*fields)).max())
        q = oracle.lowest_intensity(*fields) / (first * wanted.min(0) ** 2)
        all_traps = oracle.mask_field(OPTICS, step.frame.mask, step.frame.positions_um)
        expected = {
            "q_min": q.min(),
            "uniformity": oracle.uniformity(fields[1], wanted[1]),
            "end_uniformity": oracle.uniformity(all_traps, step.frame.amplitudes),
            "floor": floor,
            "max_phase_step_rad": step_rad,
            "depth_change": np.sum(np.abs(fields[1] / wanted[1]) ** 2) / first.sum(),
        }
        found = step.figures._asdict() | step.latest
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
        before = after
    assert floor < 0.99
