"""Atoms in a moving well, against textbook physics and a general-purpose integrator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from slmserver.analysis.atoms import species_mass_u, spot_waist_um
from slmserver.analysis.dynamics import Ensemble, simulate
from slmserver.analysis.published import ATOMS
from slmserver.analysis.response import Response
from slmserver.analysis.wells import Wells
from slmserver.optics import Optics

# The paper's, in SI units.
K_B, MASS, WAIST = 1.380649e-23, 1.44316060e-25, 1e-6
DEPTH, RAYLEIGH = 1e-3 * K_B, np.pi * WAIST**2 / 850e-9
RAMP = np.linspace(0, 1, 33)
COLD = replace(ATOMS, temperature_uk=1e-5)


def steady(refresh_us):
    return Response(refresh_ms=refresh_us / 1e3, rise_ms=1e9, fall_ms=1e9)


def run(atoms, response, path_um=0.0, depths=1.0, hops=False, traps=1, count=32, seed=0):
    """`path_um` is (refreshes, samples, 3) and `depths` (refreshes, samples), or broadcast so."""
    shape = np.broadcast_shapes((traps, 1, 33), np.shape(path_um)[:-1], np.shape(depths))
    path_um = np.broadcast_to(path_um, (*shape, 3)).copy()
    flags = np.broadcast_to(hops, shape).copy()
    wells = Wells(path_um, np.broadcast_to(depths, shape), flags, flags)
    return simulate(atoms, response, wells, np.ones(traps), count, seed)


def test_the_papers_trap():
    assert ATOMS.frequencies_khz == pytest.approx([98.5, 98.5, 18.8], abs=0.05)
    assert ATOMS.rayleigh_um == pytest.approx(3.70, abs=0.005)


@pytest.mark.parametrize(("axis", "khz"), [(0, 98.5), (1, 98.5), (2, 18.8)])
@pytest.mark.parametrize("periods", [0.5, 1, 3.25])
def test_a_steady_move_leaves_the_energy_that_its_frequency_dictates(axis, khz, periods):
    """Starting and stopping at speed v leaves 2 m v**2 sin(omega t / 2)**2."""
    duration_us, distance_um = 1e3 * periods / khz, 0.02
    path_um = np.outer(RAMP, np.eye(3)[axis] * distance_um)
    heating_kt = run(COLD, steady(duration_us), path_um, count=512).outcome(1).heating_kt
    most_kt = 2 * MASS * (distance_um / duration_us) ** 2 / (K_B * 1e-11)
    assert heating_kt / most_kt == pytest.approx(np.sin(np.pi * periods) ** 2, abs=0.035)


@pytest.mark.parametrize("refresh_us", [10, 2000])
def test_a_still_trap_conserves_energy(refresh_us):
    ensemble = run(ATOMS, steady(refresh_us), depths=np.ones((10, 33)), traps=20, count=1)
    assert np.abs(ensemble.gain_kt).max() < (0.005 if refresh_us == 10 else 0.06)
    assert abs(ensemble.heating_by_frame_kt()).max() < 0.005
    assert ensemble.outcome(20).survival == 1


def test_a_sudden_shift_heats_by_the_mean_rise_of_the_potential():
    shift = 0.15e-6
    path_um = np.outer(RAMP > 0, [1e6 * shift, 0, 0])
    outcome = run(ATOMS, steady(0.01), path_um, hops=RAMP == 0, traps=40, count=1024).outcome(40)
    # The Gaussian, averaged over the thermal cloud in x and y, and the Lorentzian in z.
    spread = 1 + K_B * 15e-6 / DEPTH
    rise = DEPTH / spread * -np.expm1(-2 * shift**2 / (WAIST**2 * spread)) * (1 - (spread - 1) / 2)
    assert outcome.heating_kt == pytest.approx(rise / (K_B * 15e-6), abs=3 * outcome.heating_kt_se)
    # Atom by atom the gain scatters by m omega**2 * shift * sigma_x.
    scatter_kt = shift / WAIST * np.sqrt(4 * DEPTH / (K_B * 15e-6))
    assert outcome.heating_kt_se == pytest.approx(scatter_kt / np.sqrt(40 * 1024), rel=0.35)


def test_lowering_the_depth_slowly_cools_as_the_frequency_falls():
    atoms = replace(ATOMS, temperature_uk=1)
    outcome = run(atoms, steady(1000), depths=1 - 0.75 * RAMP, traps=4, count=512).outcome(4)
    assert outcome.heating_kt == pytest.approx(3 * (np.sqrt(0.25) - 1), rel=0.04)


def test_dropping_the_depth_suddenly_keeps_the_atoms_that_are_still_bound():
    outcome = run(ATOMS, steady(0.01), depths=np.where(RAMP, 0.03, 1), traps=20, count=512).outcome(
        100
    )
    rng, kt = np.random.default_rng(5), K_B * 15e-6
    x, y, z = rng.normal(size=(3, 400_000)) * np.sqrt(kt / DEPTH / np.array([[4], [4], [2]]))
    binding = 0.03 * DEPTH * np.exp(-2 * (x**2 + y**2)) / (1 + z**2)
    bound = np.mean(rng.gamma(1.5, kt, len(x)) < binding)
    assert outcome.survival == pytest.approx(bound, abs=0.015)
    assert outcome.expected_loss == pytest.approx(100 * (1 - bound), abs=1.5)
    assert outcome.survival_se == pytest.approx(np.sqrt(bound * (1 - bound) / 10240), rel=0.5)


def test_a_hop_loses_the_atoms_that_a_slow_slide_would_carry():
    path_um = np.outer(RAMP > 0.5, [2.0, 0, 0])
    assert run(ATOMS, steady(5000), path_um).outcome(1).survival == 1
    lost = run(ATOMS, steady(5000), path_um, hops=RAMP == 0.5).outcome(1)
    assert (lost.survival, lost.heating_kt, lost.survival_se) == (0, None, None)


def test_a_violent_move_agrees_with_runge_kutta():
    response = Response(refresh_ms=0.01, rise_ms=0.004, fall_ms=0.008)
    step = np.array([0.2e-6, 0.1e-6, 0.5e-6])

    def well(s):
        return s * step, DEPTH * (1 - 0.5 * np.abs(np.sin(np.pi * s)))

    def potential(r, t):
        frame, part = divmod(t / 10e-6, 1)
        gone = np.mean([np.expm1(-part * rate) / np.expm1(-rate) for rate in (2.5, 1.25)])
        centre, depth = well(frame + gone)
        x, y, z = r - centre
        return -depth * np.exp(-2 * (x * x + y * y) / WAIST**2) / (1 + (z / RAYLEIGH) ** 2)

    def motion(t, state):
        force = [
            potential(state[:3] - h, t) - potential(state[:3] + h, t) for h in np.eye(3) * 1e-11
        ]
        return [*state[3:], *np.array(force) / 2e-11 / MASS]

    end = solve_ivp(motion, (0, 30e-6), np.zeros(6), rtol=1e-6, atol=[1e-13] * 3 + [1e-7] * 3).y[
        :, -1
    ]
    energy = MASS * end[3:] @ end[3:] / 2 + potential(end[:3], 30e-6) + DEPTH
    path, depths = well((np.arange(3)[:, None] + RAMP)[..., None])
    outcome = run(COLD, response, 1e6 * path, depths[..., 0] / DEPTH).outcome(1)
    assert energy > 0.02 * DEPTH
    assert outcome.heating_kt * K_B * 1e-11 == pytest.approx(energy, rel=0.01, abs=0)


def test_the_samples_depend_on_the_seed_alone():
    path_um = np.outer(RAMP, [0.1, 0, 0])
    first, again, other = (
        run(ATOMS, steady(3), path_um, traps=5, count=40, seed=seed).gain_kt for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert len({*first[:, -1], *other[:, -1]}) == 10


def test_heating_is_the_mean_of_the_survivors():
    ensemble = Ensemble(np.array([[4], [2], [0]]), np.array([[4.0], [8.0], [0.0]]), np.ones(3), 4)
    outcome = ensemble.outcome(30)
    assert (outcome.heating_kt, outcome.survival, outcome.expected_loss) == (2, 0.5, 15)
    assert outcome.expected_loss_se == pytest.approx(30 * 0.5 / np.sqrt(3))
    weighted = replace(ensemble, weights=np.array([27, 2, 1])).outcome(30)
    assert (weighted.heating_kt, weighted.expected_loss) == pytest.approx((124 / 112, 2))


def test_the_waist_of_a_gaussian_beam_is_the_textbook_one():
    waist_um = spot_waist_um(Optics(beam_radius_mm=2.0))
    assert waist_um == pytest.approx(0.82 * 4000 / (np.pi * 2000), rel=1e-3)


def test_species():
    assert species_mass_u("87rb") * 1.66053907e-27 == pytest.approx(MASS, rel=1e-6, abs=0)
    assert species_mass_u("166.93") == 166.93
    with pytest.raises(ValueError, match="Cs133"):
        species_mass_u("rubidium")
