import time

import numpy as np
import pytest

import oracle
from slmdrivers import DriverError, Setup, find_driver
from slmdrivers.simulated import SimulatedOptions, SimulatedSLM
from slmdrivers.testing import DriverContract
from slmserver.testing import simulated_rig

SETUP = Setup(width=256, height=16)


class TestContract(DriverContract):
    def open(self):
        return find_driver("simulated")(Setup(width=40, height=24))

    def showing(self, driver):
        return driver.frames[-1].mask if driver.frames else None

    def pulse(self, driver):
        driver.trigger()


class TestContractWithNoRoomOnBoard(TestContract):
    def open(self):
        return SimulatedSLM(Setup(width=40, height=24), SimulatedOptions(on_board_frames=0))


def showing(*masks, **options):
    slm = SimulatedSLM(SETUP, SimulatedOptions(**options))
    for mask in masks:
        slm.write(np.broadcast_to(np.asarray(mask) % 256, (16, 256)).astype(np.uint8))
    return slm


def test_an_unknown_driver_lists_the_known_ones():
    with pytest.raises(DriverError, match=r"'simulted'; installed: .*simulated"):
        find_driver("simulted")


def test_the_light_is_the_sum_over_pixels():
    setup = Setup(width=30, height=21, beam_radius_mm=0.2, beam_center_mm=(0.1, -0.05))
    slm, mask = SimulatedSLM(setup), np.random.default_rng(0).integers(0, 256, (21, 30), np.uint8)
    slm.write(mask)
    v, u = 17.0 * (np.mgrid[:21, :30] - np.array([10, 14.5])[:, None, None])
    beam = np.exp(-((u - 100) ** 2 + (v + 50) ** 2) / 200**2)
    for x, y, z in [(12.0, -31.0, 0.0), (-70.0, 3.0, 900.0)]:
        delta = -np.pi * z * (u**2 + v**2) / (0.82 * 4000**2) - 2 * np.pi * (x * u + y * v) / 3280
        delta -= np.sum(beam * delta) / beam.sum()
        expected = np.sum(beam * np.exp(1j * (mask * np.pi / 128 + delta))) / beam.sum()
        assert slm.field([x, y, z])[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("crosstalk_px", [0.0, 0.15, 0.4])
@pytest.mark.parametrize("as_a_flaw", [False, True])
def test_real_pixels_are_the_sum_over_their_parts(crosstalk_px, as_a_flaw):
    pixels = {"fill_factor": 0.9, "crosstalk_px": crosstalk_px}
    told = {"fill_factor": 0.5, "crosstalk_px": 0.3} if as_a_flaw else pixels
    setup = Setup(width=30, height=21, beam_radius_mm=0.2, two_pi_grey=200, **told)
    slm = SimulatedSLM(setup, SimulatedOptions(**pixels if as_a_flaw else {}))
    slm.write(mask := np.random.default_rng(0).integers(0, 256, (21, 30), np.uint8))
    points_um = oracle.scattered(20, reach_um=(90, 90, 0))
    expected = oracle.real_field(setup, mask * np.pi / 100, points_um, **pixels, cuts=40)
    np.testing.assert_allclose(slm.field(points_um), expected, atol=3e-4)


def test_unmodulated_light_goes_to_the_zeroth_order():
    slm = showing(37 * np.arange(256), unmodulated_share=0.04)
    points_um = [[0, 0], [37 / 256 * 820 * 4 / 17, 0]]
    np.testing.assert_allclose(slm.intensity(points_um), [0.04, 0.96], atol=1e-9)


@pytest.mark.parametrize(
    ("relaxation", "old", "new", "expected"),
    [
        ("grey_range", 16, 240, 240 - 224 * np.exp(-1 / 0.5)),
        ("grey_range", 240, 16, 16 + 224 * np.exp(-1 / 3)),
        ("short_way", 240, 16, 16 - 32 * np.exp(-1 / 2)),
        ("short_way", 16, 100, 100 - 84 * np.exp(-1 / 2)),
    ],
)
def test_a_pixel_one_millisecond_into_a_step(relaxation, old, new, expected):
    slm = showing(old, new, relaxation=relaxation, rise_ms=0.5, fall_ms=3, short_way_ms=2)
    flip_s = slm.frames[-1].time_s
    np.testing.assert_allclose(slm.grey_levels(flip_s + 1e-3), expected, atol=1e-4)
    np.testing.assert_allclose(slm.grey_levels(flip_s - 1e-6), old)
    np.testing.assert_allclose(slm.grey_levels(), new)


def test_a_pixel_starts_from_the_level_that_it_had_reached():
    slm = showing(0, 200, 50, rise_ms=1e3, fall_ms=4e3)
    _, second_s, third_s = (frame.time_s for frame in slm.frames)
    reached = 200 * (1 - np.exp(-(third_s - second_s)))
    tau_s = 1 if reached < 50 else 4
    np.testing.assert_allclose(
        slm.grey_levels(third_s + 0.5), 50 + (reached - 50) * np.exp(-0.5 / tau_s)
    )


@pytest.mark.parametrize(
    ("relaxation", "expected"), [("grey_range", (1 - 1 / 8) ** 2), ("short_way", 1)]
)
def test_the_dip_half_way_through_a_phase_shift(relaxation, expected):
    """A shift d wraps d / 2 pi of the pixels, in antiphase half-way: (1 - d / pi)**2."""
    grating, trap_um = 37 * np.arange(256), [37 / 256 * 820 * 4 / 17, 0]
    slm = showing(grating, grating + 16, relaxation=relaxation, rise_ms=1, fall_ms=1)
    half_way_s = slm.frames[-1].time_s + 1e-3 * np.log(2)
    assert slm.intensity(trap_um)[0] == pytest.approx(1)
    assert slm.intensity(trap_um, half_way_s)[0] == pytest.approx(expected, abs=1e-6)


def test_frames_go_up_in_order_on_the_frame_clock_after_their_latency():
    began_s = time.perf_counter()
    slm = showing(1, 2, 3, 4, frame_period_ms=4, write_latency_ms=5)
    assert time.perf_counter() - began_s >= 4 * 0.005
    assert (
        [frame.mask[0, 0] for frame in slm.frames]
        == [frame.number for frame in slm.frames]
        == [1, 2, 3, 4]
    )
    periods = np.diff([frame.time_s for frame in slm.frames]) / 0.004
    np.testing.assert_allclose(periods, np.rint(periods), atol=1e-4)
    assert np.rint(periods).min() >= 2


def test_the_history_is_bounded_and_never_guessed():
    slm = showing(10, 20, 30, 40, history_frames=2, fall_ms=1e6)
    third, fourth = slm.frames
    with pytest.raises(LookupError, match="no mask was up"):
        slm.grey_levels(third.time_s - 1e-6)
    with pytest.raises(LookupError, match="raise history_frames"):
        slm.grey_levels(fourth.time_s)
    np.testing.assert_allclose(slm.grey_levels(fourth.time_s + 1e6), 40)
    with pytest.raises(LookupError, match="no mask was up"):
        showing().field([0, 0])


@pytest.mark.parametrize("method", ["default", "wgs"])
def test_only_the_phase_stable_method_keeps_the_light_up_through_a_refresh(method):
    config = {
        "slm": {"width": 256, "height": 256},
        "solver": {"method": method},
        "driver": {"relaxation": "short_way", "short_way_ms": 0.01},
    }
    positions_um, lowest = oracle.grid(4, 4), []
    with simulated_rig(config) as rig:
        rig.client.set_traps(positions_um)
        start = rig.slm.intensity(positions_um)
        for _ in range(20):
            step_um = np.outer(np.arange(16) % 3 == 0, [0.12, -0.12, 0])
            positions_um += step_um
            rig.client.set_traps(positions_um)
            half_way_s = rig.slm.frames[-1].time_s + 1e-5 * np.log(2)
            lowest.append(np.min(rig.slm.intensity(positions_um - step_um / 2, half_way_s) / start))
    assert (min(lowest) > 0.85) == (method == "default"), min(lowest)
