"""What low_flicker asks of every back end, against the rule in its own words."""

from typing import NamedTuple

import numpy as np
import pytest

import oracle
from slmserver.backends import create_backend, startup
from slmserver.backends.base import NO_SPOTS, Hologram, Setpoint, Spots
from slmserver.solver import BackendError, Calibration, Optics, Solver

ODD = Optics(width=333, height=61, beam_radius_mm=2.0)
GREYS = np.arange(256)
CURVE_WAVES = 0.2 + 1.5 * (0.6 * GREYS / 255 + 0.4 * (GREYS / 255) ** 2)
TABLE = {"phase_table_rad": np.column_stack([GREYS, 2 * np.pi * CURVE_WAVES])}
SPARE = {"two_pi_grey": 196, "top_grey": 255}
LAYERS = {
    "correction_waves": np.random.default_rng(1).uniform(-2, 2, ODD.shape),
    "aperture_radius_mm": 2.2,
}


class Panel(NamedTuple):
    layers: dict
    waves: np.ndarray  # for each grey, rising
    top: int

    @property
    def sign(self):
        return self.layers.get("phase_sign", 1)

    @property
    def beam(self):
        v, u = (np.indices(ODD.shape).T - (np.array(ODD.shape) - 1) / 2).T * ODD.pitch_um / 1e3
        inside = np.hypot(u, v) <= self.layers.get("aperture_radius_mm", np.inf)
        return np.exp(-(u**2 + v**2) / ODD.beam_radius_mm**2) * inside

    def field(self, mask, positions_um):
        waves = self.sign * (self.waves[mask] - self.layers.get("correction_waves", 0))
        return oracle.MappedLight(ODD, self.beam, positions_um).field(2 * np.pi * waves)

    def followed(self, last, drive, positions_um):
        """Each pixel's phase in waves, and whether it is held at an end of the range."""
        matrix = oracle.MappedLight(ODD, self.beam, positions_um).matrix
        wanted = self.sign * np.angle(np.tensordot(drive, matrix.conj(), 1)) / (2 * np.pi)
        wanted += self.layers.get("correction_waves", 0)
        low, high = self.waves[[0, self.top]]
        hold = np.interp(high - low - 1, [0, 0.3], [1.1, 1.3]) / (2 * np.pi)
        nearest = wanted + np.rint(self.waves[np.minimum(last, self.top)] - wanted)
        under, over = nearest < low - hold, nearest > high + hold
        held = ((nearest < low) | (nearest > high)) & ~under & ~over
        return np.clip(nearest + under - over, low, high), held


PANELS = {
    "one wave": Panel({}, GREYS / 256, 255),
    "spare range": Panel(SPARE, GREYS / 196, 255),
    "some of it": Panel(SPARE | {"top_grey": 220}, GREYS / 196, 220),
    "none of it": Panel({"two_pi_grey": 196}, GREYS / 196, 195),
    "falling": Panel({"phase_sign": -1}, GREYS / 256, 255),
    "falling, spare range, layers": Panel(SPARE | LAYERS | {"phase_sign": -1}, GREYS / 196, 255),
    "table": Panel(TABLE, CURVE_WAVES, np.flatnonzero(CURVE_WAVES < 1.2)[-1]),
    "table, spare range": Panel(TABLE | {"top_grey": 240}, CURVE_WAVES, 240),
    "falling table": Panel(TABLE | {"top_grey": 255, "phase_sign": -1}, CURVE_WAVES, 255),
    "table, layers": Panel(TABLE | LAYERS | {"top_grey": 240}, CURVE_WAVES, 240),
}
PLACES_UM = {
    "narrow band": oracle.scattered(14, 0, (9, 80, 0)) + np.array([20, 0, 0]),
    "two planes": oracle.scattered(14, 1) + np.outer(np.arange(14) % 2, [0, 0, 30]),
    "any depth": oracle.scattered(14, 2, (80, 80, 40)),
}
SITES_UM = oracle.grid(4, 2, 24.0) + oracle.scattered(8, 0, (4, 4, 0))


def trial_and_render(light, last, setpoint):
    return Spots(
        setpoint.amplitudes,
        light.trial_render(setpoint.seed),
        light.render_low_flicker(setpoint.seed),
    )


@pytest.mark.parametrize("places", PLACES_UM)
@pytest.mark.parametrize("name", PANELS)
def test_a_pixel_takes_the_nearest_branch_or_is_held_or_wraps(backend, name, places):
    panel, positions_um, rng = PANELS[name], PLACES_UM[places], np.random.default_rng(2)
    light = create_backend(backend, ODD, Calibration(**panel.layers)).plan(positions_um)
    last, drive = rng.integers(0, 256, ODD.shape, np.uint8), np.exp(2j * np.pi * rng.random(14))
    kept, (mask, field) = last.copy(), light.render_low_flicker(drive, last)

    expected, held = panel.followed(last, drive, positions_um)
    lit, step_waves = panel.beam > 0, np.diff(panel.waves[: panel.top + 1]).max()
    slack = 1.1 if "table" in name else 0.6  # a table is rounded to a level, and then to a grey
    right = np.abs(panel.waves[mask] - expected) < slack * step_waves
    assert right[lit].mean() > 0.997
    assert right[lit & held].mean() > 0.99
    assert mask.max() <= panel.top
    np.testing.assert_allclose(field, panel.field(mask, positions_um), rtol=0, atol=1e-4)

    ones = np.ones(14)
    setpoint, start = Setpoint(ones, ones, drive, ones, ones, 0 * ones), Hologram(last, NO_SPOTS)
    again, spots = light.advance(trial_and_render, start, np.full(14, -1), setpoint)
    np.testing.assert_array_equal(again, mask)
    np.testing.assert_allclose([spots.drive, spots.field], [field, field], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(last, kept)


def moved_um(step):
    return SITES_UM + 0.15 * step * np.outer(np.cos(np.arange(8)), [1, -1, 0])


def check_frame(panel, before, frame, spots_um):
    """Its field is its mask's, and the mask is its drive's, following the one before."""
    lit = panel.beam > 0
    np.testing.assert_allclose(frame.field, panel.field(frame.mask, spots_um)[:8], atol=1e-4)
    expected, _ = panel.followed(before, frame.spots.drive, spots_um)
    assert np.mean(np.abs(panel.waves[frame.mask] - expected)[lit] < 0.01) > 0.997
    assert frame.mask.max() <= panel.top


@pytest.mark.parametrize(
    ("settings", "least_uniformity"),
    [
        ({}, 0.95),
        ({"hold_efficiency": 0.6, "parking_um": [90, 91]}, 0.95),
        ({"budget_ms": 1e-6}, 0.85),
        ({"method": "wpgs"}, 0.85),
    ],
    ids=["plain", "parking", "budget", "wpgs"],
)
def test_a_solver_follows_its_last_mask(backend, settings, least_uniformity):
    panel = PANELS["table, layers"]
    layers = Calibration(**panel.layers)
    solver = Solver(ODD, calibration=layers, backend=backend, low_flicker=True, **settings)
    last = solver.update(SITES_UM)
    assert oracle.uniformity(panel.field(last.mask, SITES_UM)) > 0.98
    for step in range(1, 4):
        frame = solver.update(moved_um(step))
        check_frame(panel, last.mask, frame, np.concatenate([moved_um(step), solver.parking_um]))
        assert oracle.uniformity(frame.field) > least_uniformity
        assert np.abs(oracle.phase_steps(last.field, frame.field)).max() < 0.3
        assert frame.efficiency == pytest.approx(settings.get("hold_efficiency", 0.8), abs=0.1)
        last = frame
    np.testing.assert_array_equal(last.mask, solver.optics.stop_down(last.mask.copy()))


def test_a_solver_keeps_its_phases_and_a_lower_top_across_a_calibration(backend):
    solver = Solver(ODD, calibration=Calibration(**SPARE), backend=backend, low_flicker=True)
    solver.update(SITES_UM)
    last = solver.update(moved_um(1))
    assert last.mask.max() > 220
    panel = PANELS["some of it"]
    solver.calibrate(Calibration(**panel.layers))
    for step in (1, 2):
        frame = solver.update(moved_um(step))
        np.testing.assert_allclose(frame.field, panel.field(frame.mask, moved_um(step)), atol=1e-4)
        assert frame.mask.max() <= 220
        assert frame.uniformity > 0.9
        assert np.abs(oracle.phase_steps(last.field, frame.field)).max() < 0.2
        assert np.mean(np.abs(frame.mask.astype(int) - last.mask) > 98) < 0.06
        last = frame


def test_a_warm_frame_is_still_one_graph_launch(checked_gpu):
    solver = Solver(ODD, backend="cuda-fused", low_flicker=True)
    for step in range(4):
        checked_gpu.events.clear()
        solver.update(moved_um(step))
        assert not step or [kind for kind, _ in checked_gpu.events] == ["graph", "wait"]


@pytest.mark.parametrize(
    ("old", "new"),
    [("mode == RENDER || stopped", "true"), ("ramp->low), ramp->high)", "0.0f), ramp->top)")],
    ids=["no following", "no wrapping"],
)
@pytest.mark.slow
def test_kernels_that_follow_wrongly_are_never_used(gpu, old, new):
    gpu.edit = lambda code: code.replace(old, new)
    with pytest.raises(BackendError, match=r"its greys are a wave from|its solution differs"):
        Solver(ODD, calibration=Calibration(**SPARE), backend="cuda-fused", low_flicker=True)


@pytest.mark.slow
def test_the_check_allows_for_a_pixel_that_falls_the_other_way(gpu, monkeypatch):
    """Here the device's hold is a little longer, and one pixel has 1/64 of the beam."""
    gpu.edit = lambda code: code.replace("ramp->low), ramp->high)", "ramp->low - 6), ramp->high)")
    settings = {"optics": Optics(width=8, height=8), "backend": "cuda-fused", "low_flicker": True}
    assert Solver(**settings).backend_notes == ("using cuda-fused",)
    monkeypatch.setattr(startup, "_STRAY_PIXELS", 0)
    with pytest.raises(BackendError):
        Solver(**settings)
