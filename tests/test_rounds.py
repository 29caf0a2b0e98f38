"""Plans with spare atoms and with species. tests/test_shots.py has the light of such shots."""

from functools import cache, partial
from itertools import count, permutations

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from slmserver.interruption import interruptible
from slmserver.motion import approach, assignment, augmenting, detours, duals, sight
from slmserver.motion.plan import PlanError
from slmserver.motion.planning import Planner, compile_planner
from slmserver.motion.requests import RearrangeKeys
from slmserver.motion.rounds import Round, Rounds
from slmserver.motion.tasks import LAB_OPTICS, lab_shot
from slmserver.solver import Optics, Solver, TrapError
from slmserver.solver.traps import Traps
from test_detours import grid

CENTRE_UM = np.array([60.0, 0, 0])
MERGING_UM = 1.5 * LAB_OPTICS.spot_width_um[0]


@cache
def solver_of(optics):
    return Solver(optics, backend="direct")


def showing(sites_um):
    return Traps(np.array(sites_um, float), np.ones(len(sites_um)), np.arange(len(sites_um)))


def rearrange(start, occupied, target_um, rounds=None, optics=LAB_OPTICS, **keys):
    request = RearrangeKeys(occupied=occupied, target_um=target_um, **keys)
    planner = Planner(optics, request, rounds)
    plan, _ = planner.plan(start, solver_of(optics))
    planner.accepted(plan)
    return plan


def moved(plan):
    """The ids of the traps that stay lit and change their place."""
    before_um = dict(zip(plan.start.ids, plan.start.positions_um, strict=True))
    ends = zip(plan.end.ids, plan.end.positions_um, strict=True)
    return {trap for trap, at_um in ends if np.any(at_um != before_um[trap])}


def closest_um(plan):
    return min(pdist(pattern.positions_um).min() for pattern in plan)


@pytest.mark.parametrize(
    ("target_um", "gap_um", "on_sites"),
    [
        (grid(6, 6), 5, True),
        (grid(4, 4, 3.0) + [1, 0, 0], 3, True),
        (grid(3, 3, 8.0), 8, True),
        (grid(14, 1, 4.0), 4, True),
        (grid(1, 1), 5, True),
        (grid(7, 7, 9.0), 9, False),  # which leaves no site out of the way
    ],
)
def test_spare_atoms_wait_out_of_the_way(target_um, gap_um, on_sites):
    sites_um, target_um = grid(12, 12) + CENTRE_UM, target_um + CENTRE_UM
    for seed in range(3):
        occupied = np.random.default_rng(seed).random(144) < 0.55
        plan = rearrange(showing(sites_um), occupied, target_um, keep_spare=True)
        filled_um, spare_um = np.split(plan.end.positions_um, [len(target_um)])
        assert sorted(plan.end.ids) == np.flatnonzero(occupied).tolist()
        np.testing.assert_array_equal(filled_um, target_um)
        assert cdist(spare_um, target_um).min() >= 0.99 * gap_um
        assert (cdist(spare_um, sites_um).min(axis=1).max() == 0) == on_sites
        assert closest_um(plan) >= MERGING_UM


def test_spare_atoms_keep_their_layers():
    sites_um = np.vstack([grid(3, 3), grid(3, 3) + [0, 0, 20]]) + CENTRE_UM
    target_um = np.vstack([grid(2, 2), grid(2, 2) + [0, 0, 20]]) + CENTRE_UM
    keys = {"keep_spare": True, "within_layers": True}
    end = rearrange(showing(sites_um), [1] * 18, target_um, **keys).end
    np.testing.assert_array_equal(end.positions_um[:, 2], sites_um[end.ids, 2])


@pytest.mark.parametrize("scale", [1 / 6, 1, 40])
def test_spare_atoms_are_on_the_scale_of_the_targets(scale):
    start, target_um = showing(grid(8, 8) + CENTRE_UM), grid(6, 6) + CENTRE_UM
    start.amplitudes[0] = 2  # a corner, whose atom is spare
    end = rearrange(start, [1] * 64, target_um, keep_spare=True, amplitudes=[scale] * 36).end
    np.testing.assert_allclose(end.amplitudes, scale * start.amplitudes[end.ids])
    assert 0 in end.ids[36:]


def test_with_parking_spare_atoms_keep_their_amplitudes():
    solver = Solver(LAB_OPTICS, backend="direct", hold_efficiency=0.7, parking_um=[[-99, 99, 0]])
    request = RearrangeKeys(
        occupied=[1] * 16, target_um=grid(2, 2) + CENTRE_UM, keep_spare=True, amplitudes=[2] * 4
    )
    plan, _ = Planner(LAB_OPTICS, request).plan(showing(grid(4, 4) + CENTRE_UM), solver)
    assert plan.end.amplitudes.tolist() == [2] * 4 + [1] * 12


def test_with_no_room_for_the_spare_atoms_the_request_is_refused():
    sites_um, target_um = grid(9, 9, 21.0), grid(5, 5, 42.0)
    with pytest.raises(PlanError, match="keep_spare: there is no room for 56 atoms"):
        rearrange(showing(sites_um), [1] * 81, target_um, optics=Optics(), keep_spare=True)


@pytest.mark.parametrize("keep_spare", [False, True])
def test_a_second_round_moves_few_placed_atoms_and_with_detour_none(keep_spare):
    counts = []
    for seed in range(5):
        sites_um, occupied, target_um = lab_shot("lab100", seed)
        rounds = Rounds()
        first = rearrange(showing(sites_um), occupied, target_um, rounds, keep_spare=True).end
        left = np.random.default_rng(seed).random(128) > 0.06
        plans = [
            rearrange(first, left, target_um),
            rearrange(first, left, target_um, rounds, keep_spare=keep_spare),
            rearrange(first, left, target_um, rounds, keep_spare=keep_spare, detour=True),
        ]
        counts.append([len(moved(plan) & set(first.ids[:100])) for plan in plans])
        for plan in plans[1:]:
            assert len(plan.end.ids) == (left.sum() if keep_spare else 100)
            assert set(plan.end.ids) <= set(first.ids[left])
            assert closest_um(plan) >= MERGING_UM
        assert len(moved(plans[2])) == np.sum(~left[:100])
    as_a_first_round, straight, bent = np.sum(counts, axis=0)
    assert bent == 0
    assert straight < as_a_first_round / 3


@pytest.mark.parametrize("seed", range(8))
def test_no_choice_of_straight_paths_moves_fewer_placed_atoms(seed):
    rng, target_um = np.random.default_rng(seed), grid(3, 2) + CENTRE_UM
    around_um = grid(7, 4) + CENTRE_UM
    around_um = around_um[cdist(around_um, target_um).min(axis=1) > 0]
    start = showing(np.vstack([target_um, rng.permutation(around_um)[:2]]))
    rounds = Rounds()
    rounds.add(start, Round(target_um, True, [None, None]))
    occupied = np.append(rng.permutation(6) > 1, [True, True])
    plan = rearrange(start, occupied, target_um, rounds, keep_spare=True)

    choices = np.array(list(permutations(np.flatnonzero(occupied))))
    from_um, (i, j) = start.positions_um[choices], np.triu_indices(6, 1)
    times = np.linspace(0, 1, 101)[:, None, None, None]
    apart_um = (1 - times) * (from_um[:, i] - from_um[:, j]) + times * (target_um[i] - target_um[j])
    allowed = np.linalg.norm(apart_um, axis=3).min(axis=(0, 2)) >= MERGING_UM
    fewest = ((choices < 6) & (choices != np.arange(6))).sum(axis=1)[allowed].min()
    assert len(moved(plan) & set(range(6))) == fewest


def test_a_second_round_with_no_holes_only_drops_the_spare_atoms():
    sites_um, occupied, target_um = lab_shot("lab100")
    first = rearrange(showing(sites_um), occupied, target_um, rounds := Rounds(), keep_spare=True)
    second = rearrange(first.end, [1] * 128, target_um, rounds)
    assert (len(second), moved(second), len(second.end.ids)) == (10, set(), 100)


@pytest.mark.parametrize(("filling", "first_id"), [(0.6, 0), (0.9, 0), (0.6, 999)])
def test_targets_listed_first_among_the_sites_make_no_later_round(filling, first_id):
    sites_um, _, target_um = lab_shot("lab100")
    start = showing(np.vstack([target_um, sites_um[cdist(sites_um, target_um).min(axis=1) > 0]]))
    start.ids[0] = first_id
    occupied = np.random.default_rng(0).random(256) < filling
    plan = rearrange(start, occupied, target_um, Rounds(), keep_spare=True)
    costs = cdist(plan.end.positions_um, start.positions_um[occupied], "sqeuclidean")
    assert np.sum(plan.legs_um**2) == pytest.approx(costs[linear_sum_assignment(costs)].sum())


@pytest.mark.parametrize("detour", [False, True])
def test_a_second_round_with_too_few_atoms_fills_the_targets_that_a_first_would(detour):
    sites_um, occupied, target_um = lab_shot("lab100")
    first = rearrange(showing(sites_um), occupied, target_um, rounds := Rounds(), keep_spare=True)
    left = np.random.default_rng(0).permutation(128) < 95
    with pytest.raises(PlanError, match="95 atoms for 100 targets"):
        rearrange(first.end, left, target_um, rounds)
    later = rearrange(first.end, left, target_um, rounds, partial=True, detour=detour)
    afresh = rearrange(first.end, left, target_um, partial=True)
    np.testing.assert_array_equal(later.end.positions_um, afresh.end.positions_um)
    assert len(moved(later)) < len(moved(afresh))


def test_after_a_restart_keep_spare_makes_a_later_round():
    sites_um, occupied, target_um = lab_shot("lab100")
    first = rearrange(showing(sites_um), occupied, target_um, keep_spare=True).end
    second = rearrange(first, np.arange(128) != 44, target_um, keep_spare=True, detour=True)
    assert len(moved(second)) == 1


@pytest.mark.parametrize("floor", [None, 0.6])
def test_1024_atoms_are_sorted_and_refilled_with_detours(floor):
    sites_um, occupied, target_um = lab_shot("lab1024")
    keys = {"rounds": Rounds(), "detour": True, "floor": floor}
    first = rearrange(showing(sites_um), occupied, target_um, keep_spare=True, **keys).end
    left = np.random.default_rng(0).random(len(first.ids)) > 0.03
    second = rearrange(first, left, target_um, **keys)
    assert len(moved(second)) == np.sum(~left[:1024])
    assert second.closest_approach_um >= MERGING_UM


@pytest.mark.parametrize("keys", [{}, {"floor": 0.6}, {"detour": True}])
def test_a_round_can_be_stopped_at_any_checkpoint_and_is_then_not_remembered(keys):
    sites_um, occupied, target_um = lab_shot("lab100")
    first = rearrange(showing(sites_um), occupied, target_um, keep_spare=True).end
    for start, loaded in (showing(sites_um), occupied), (first, np.arange(128) % 20 != 4):
        round_ = partial(rearrange, start, loaded, target_um, keep_spare=True, **keys)
        checks, rounds = count(), Rounds()
        with interruptible(checks.__next__):
            end = round_().end
        total = next(checks)
        assert total >= 4
        for passed in range(total):
            with interruptible(list(range(passed)).pop), pytest.raises(IndexError):
                round_(rounds=rounds)
        assert not rounds.ended_in(end)
        np.testing.assert_array_equal(round_().end.ids, end.ids)


@pytest.mark.parametrize("detour", [False, True])
def test_later_rounds_without_species_keep_those_of_the_first(detour):
    sites_um, target_um = grid(10, 10) + CENTRE_UM, grid(2, 2) + CENTRE_UM
    species, wanted = np.random.default_rng(0).choice([87, 133], 100), [87, 133, 133, 87]
    keys = {"rounds": Rounds(), "keep_spare": True, "detour": True}
    loaded = np.random.default_rng(1).random(100) < 0.3
    kinds = {"species": species, "target_species": wanted}
    end = rearrange(showing(sites_um), loaded, target_um, **keys, **kinds).end
    for hole in range(4):
        left = np.arange(len(end.ids)) != hole
        end = rearrange(end, left, target_um, **keys | {"detour": detour}).end
        assert species[end.ids[:4]].tolist() == wanted
    with pytest.raises(PlanError, match="0 atoms for 2 targets of species 87"):
        rearrange(end, species[end.ids] == 133, target_um, **keys)


def test_species_that_a_later_round_gives_replace_those_of_the_first():
    start, target_um = showing(grid(3, 1) + CENTRE_UM), [[60, 20, 0]]
    keys = {"rounds": Rounds(), "keep_spare": True, "detour": True, "target_species": [87]}
    first = rearrange(start, [1] * 3, target_um, species=[133, 87, 133], **keys).end
    second = rearrange(first, [0, 1, 1], target_um, species=[None, 133, 87], **keys).end
    assert second.ids[0] == first.ids[2]


@pytest.mark.parametrize("centre_um", [CENTRE_UM, 0])
@pytest.mark.slow
def test_two_species_make_a_chequerboard_from_every_loading(centre_um):
    sites_um, target_um = grid(12, 12) + centre_um, grid(6, 6) + centre_um
    wanted = np.indices((6, 6)).sum(axis=0) % 2
    for seed in range(100):
        rng = np.random.default_rng(seed)
        occupied, species = rng.random(144) < 0.55, rng.integers(0, 2, 144)
        keys = {"species": species, "target_species": wanted, "keep_spare": True, "detour": True}
        plan = rearrange(showing(sites_um), occupied, target_um, **keys)
        assert species[plan.end.ids[:36]].tolist() == wanted.ravel().tolist()
        assert sorted(plan.end.ids) == np.flatnonzero(occupied).tolist()
        if seed % 10 == 0:
            assert closest_um(plan) >= MERGING_UM


def test_each_species_has_its_own_count_and_its_own_partial_fill():
    start, target_um = showing(grid(4, 1) + CENTRE_UM), grid(3, 1) + [60, 20, 0]
    keys = {"species": [87, None, 133, 133], "target_species": [87, 87, 133]}
    with pytest.raises(PlanError, match="1 atoms for 2 targets of species 87"):
        rearrange(start, [1, 0, 1, 1], target_um, **keys)
    end = rearrange(start, [1, 0, 1, 1], target_um, partial=True, keep_spare=True, **keys).end
    assert end.ids[0] == 0
    assert sorted(end.ids[1:]) == [2, 3]
    np.testing.assert_array_equal(end.positions_um[:2], target_um[[0, 2]])


@pytest.mark.parametrize(
    ("species", "target_species", "message"),
    [
        ([0, 1, 0], None, "target_species: is needed too"),
        (None, [0], "species: is needed too"),
        ([0, 1], [0], "species: must hold a whole number for each of 3 traps, not 2"),
        ([0, 1, 0], [0, 1], "target_species: must hold a whole number for each of 1 traps"),
        ([0, 0.5, 0.5], [0], "species: trap 2 has 0.5, which is not a whole number"),
        ([None, 0, 0], [0], "species: trap 0 has nan"),
        ([0, 0, np.inf], [0], "species: trap 2 has inf"),
        (["Rb", "Cs", "Rb"], [0], "species: must hold a whole number"),
        ([{}, None, 0], [0], "species: must hold a whole number"),
        ([[0], [1, 0]], [0], "species: must hold a whole number"),
    ],
)
def test_bad_species_are_refused(species, target_species, message):
    start, keys = showing(grid(3, 1)), {"species": species, "target_species": target_species}
    with pytest.raises(TrapError, match=message):
        rearrange(start, [1, 0, 1], [[0, 9]], **keys)


def test_no_shot_has_to_wait_for_the_compiler():
    modules = (approach, assignment, augmenting, detours, duals, sight)
    kernels = [f for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)]
    compile_planner(LAB_OPTICS)
    assert {len(kernel.signatures) for kernel in kernels} == {1}
    sites_um, occupied, target_um = lab_shot("lab1024")
    start = showing(np.asfortranarray(sites_um))
    first = rearrange(start, occupied, target_um, keep_spare=True).end
    for detour in (False, True):
        left = np.arange(len(first.ids)) % 100 != 50
        rearrange(first, left, target_um, keep_spare=True, detour=detour)
    assert {len(kernel.signatures) for kernel in kernels} == {1}
