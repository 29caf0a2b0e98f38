"""Every move ends even, whatever its shape, judged by a direct sum over the masks shown."""

import numpy as np
import pytest

import oracle
import scaled_lab
from scaled_lab import CENTRE_UM, SITES_UM, chain


def ring(count, radius_um):
    angles = 2 * np.pi * np.arange(count) / count
    return CENTRE_UM + radius_um * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


SHAPES = {
    "along x": chain(16, 4, 0),
    "along y": chain(10, 0, 5),
    "diagonal": chain(12, 3, 3),
    "ladder": np.concatenate([chain(10, 5, 0) + [0, y_um, 0] for y_um in (-2.5, 2.5)]),
    "ring": ring(20, 16),
    "hexagon": ring(6, 5),
    "pair": chain(2, 5, 0),
    "three": chain(3, 5, 0),
    "four": chain(4, 0, 5),
}


@pytest.mark.parametrize("slm_config", [scaled_lab.config()])
@pytest.mark.parametrize("shape", SHAPES)
def test_thin_shapes_end_even_and_stay_near_it_on_the_way(slm_rig, shape):
    client, optics = slm_rig.client, scaled_lab.optics()
    client.set_traps(SITES_UM)
    for seed in range(4):
        move = client.rearrange(scaled_lab.loading(seed), SHAPES[shape])
        record = client.wait(move)
        *on_the_way, at_end = (
            oracle.uniformity(oracle.mask_field(optics, mask, positions_um, np.float32))
            for mask, positions_um in zip(*scaled_lab.carried(slm_rig, move), strict=True)
        )
        assert at_end >= 0.99
        assert min(on_the_way) > 0.9
        assert not [warning for warning in record.warnings if "uniformity" in warning]
        client.reset()


@pytest.mark.parametrize("slm_config", [scaled_lab.config(low_flicker=True)])
@pytest.mark.parametrize(("step_um", "seed"), [((4, 0), 0), ((0, 4), 2)])
def test_long_chains_settle_although_pixels_are_held(slm_rig, step_um, seed):
    slm_rig.client.set_traps(SITES_UM)
    slm_rig.client.wait(slm_rig.client.rearrange(scaled_lab.loading(seed), chain(16, *step_um)))
    assert oracle.uniformity(slm_rig.slm.field(chain(16, *step_um))) >= 0.99


@pytest.mark.parametrize("slm_config", [scaled_lab.config()])
def test_a_pattern_that_stays_uneven_gets_advice_that_works(slm_rig):
    """This one's mask repeats every six pixels, which leaves too few greys to choose."""
    regular_um = np.outer(np.arange(-2, 3), [scaled_lab.optics().field_of_view_um / 6, 0, 0])
    irregular_um = regular_um + np.random.default_rng(0).uniform(-1, 1, (5, 3)) * [1, 1, 0]

    def moved(positions_um):
        warnings = slm_rig.client.wait(slm_rig.client.move(positions_um)).warnings
        advice = [warning for warning in warnings if "end with a uniformity" in warning]
        return oracle.uniformity(slm_rig.slm.field(positions_um)), advice

    slm_rig.client.set_traps(irregular_um)
    first, (advice,) = moved(regular_um)
    assert first < 0.99
    assert "the same places again" in advice
    assert "less regular" in advice
    again, advice = moved(regular_um)
    assert again >= first
    assert bool(advice) == (again < 0.99)
    uniformity, advice = moved(irregular_um)
    assert (uniformity >= 0.99, advice) == (True, [])
