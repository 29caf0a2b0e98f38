import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

import oracle
from slmserver.motion.approach import closest_approach
from slmserver.motion.assignment import assign, ever_shorter
from slmserver.motion.plan import Plan, PlanError, Style
from slmserver.motion.sorting import in_planes, sort_atoms
from slmserver.motion.tasks import lab_shot
from slmserver.solver import Optics
from slmserver.solver.traps import Traps

NO_PARKING = np.empty((0, 3))


def pattern(positions_um, amplitudes=None, ids=None):
    count = len(positions_um)
    return Traps(
        np.pad(np.array(positions_um, float), [(0, 0), (0, 1)])[:, :3],
        np.ones(count) if amplitudes is None else np.array(amplitudes, float),
        np.arange(count) if ids is None else np.array(ids),
    )


def plan(start, end, parking_um=NO_PARKING, **style):
    return Plan(Optics(), start, end, Style(**style), np.array(parking_um, float))


def sort(atoms_um, targets_um, partial=False, plane_gap_um=None, **options):
    atoms, targets = in_planes([atoms_um, targets_um], [None, None], plane_gap_um)
    return sort_atoms(atoms, targets, partial, **options)


def clouds(rng, atoms, targets):
    return rng.uniform(-50, 50, (atoms, 3)), rng.uniform(-30, 30, (targets, 3))


def lattices(rng, atoms, targets):
    return rng.permutation(oracle.grid(30, 30))[:atoms], oracle.grid(20, 20)[:targets]


def far_apart(rng, atoms, targets):
    return rng.normal(80, 0.5, (atoms, 3)), rng.normal(-80, 3, (targets, 3))


def on_a_line(rng, atoms, targets):
    return (rng.uniform(-90, 90, (n, 1)) * [1, 0, 0] for n in (atoms, targets))


def beside(rng, atoms, targets):
    return rng.permutation(oracle.grid(36, 36))[:atoms], oracle.grid(20, 20)[:targets] + [400, 0, 0]


def in_two_planes(rng, atoms, targets):
    sites_um = np.vstack([oracle.grid(24, 24, 4.0), oracle.grid(20, 20, 6.0) + [0, 0, 30]])
    return rng.permutation(sites_um)[:atoms], rng.permutation(sites_um)[:targets] * [0.7, 0.9, 1]


def into_a_chain(rng, atoms, targets):
    return rng.permutation(oracle.grid(30, 30))[:atoms], oracle.grid(1, targets, 2.0)


SHAPES = [clouds, lattices, far_apart, on_a_line, beside, in_two_planes, into_a_chain]


@pytest.mark.parametrize("make", SHAPES)
@pytest.mark.parametrize(
    "counts", [(1, 1), (2, 1), (2, 2), (9, 7), (400, 400), (700, 400), (900, 3)]
)
def test_the_assignment_is_as_short_as_the_hungarian_methods(make, counts):
    atoms_um, targets_um = make(np.random.default_rng(1), *counts)
    costs = cdist(targets_um, atoms_um, "sqeuclidean")
    chosen = assign(atoms_um, targets_um)
    assert len(set(chosen)) == len(targets_um)
    least = costs[linear_sum_assignment(costs)].sum()
    assert costs[np.arange(len(chosen)), chosen].sum() == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("make", SHAPES)
@pytest.mark.parametrize("counts", [(1, 1), (9, 7), (60, 60), (130, 100), (260, 210)])
def test_each_shorter_assignment_is_the_best_under_its_cap_and_the_last_is_shortest(make, counts):
    atoms_um, targets_um = make(np.random.default_rng(2), *counts)
    costs = cdist(targets_um, atoms_um, "sqeuclidean")
    found = list(ever_shorter(atoms_um, targets_um))
    paid = [costs[np.arange(len(chosen)), chosen] for chosen in found]
    assert all(len(set(chosen)) == len(targets_um) for chosen in found)
    assert np.all(np.diff([each.max() for each in paid]) < 0)
    for each in paid[len(paid) // 2], paid[-1]:
        best = linear_sum_assignment(np.where(costs <= each.max(), costs, np.inf))
        assert each.sum() == pytest.approx(costs[best].sum(), rel=1e-9)
    with pytest.raises(ValueError, match="infeasible"):
        linear_sum_assignment(np.where(costs < paid[-1].max() - 1e-3, costs, np.inf))


def test_the_longest_move_is_cut_as_far_as_the_paths_stay_apart():
    longest_um = []
    for seed in range(20):
        sites_um, occupied, targets_um = lab_shot("lab100", seed)
        longest_um.append([])
        for apart_um in (None, 3.0, 2.0):
            options = {"apart_um": np.full(3, apart_um)} if apart_um else {}
            start_um = sites_um[occupied][sort(sites_um[occupied], targets_um, **options)[1]]
            longest_um[-1].append(np.linalg.norm(targets_um - start_um, axis=1).max())
            between = [start_um + s * (targets_um - start_um) for s in np.linspace(0, 1, 21)]
            assert min(pdist(at_um).min() for at_um in between) >= (apart_um or 3.5)
    assert np.all(np.diff(longest_um) <= 0)
    usual_um, _, shortest_um = np.mean(longest_um, axis=0)
    assert shortest_um < 0.95 * usual_um


def test_atoms_stay_in_their_layers_if_asked():
    atoms_um = np.array([[0, 0, 0], [50, 0, 10], [60, 0, 10.01]])
    targets_um = np.array([[0, 0, 10.0], [50, 0, 0]])
    assert sort(atoms_um, targets_um)[1].tolist() == [0, 1]
    assert sort(atoms_um, targets_um, plane_gap_um=0.3)[1].tolist() == [1, 0]
    with pytest.raises(PlanError, match="0 atoms for 1 targets in the plane at z = 0 um"):
        sort(atoms_um[1:], targets_um, plane_gap_um=0.3)


def test_a_partial_fill_starts_at_the_centre():
    atoms_um, targets_um = oracle.grid(3, 3) + 20, oracle.grid(5, 5)
    with pytest.raises(PlanError, match="9 atoms for 25 targets"):
        sort(atoms_um, targets_um)
    assert sort(atoms_um, targets_um, True)[0].tolist() == [6, 7, 8, 11, 12, 13, 16, 17, 18]
    with pytest.raises(PlanError, match="0 atoms"):
        sort(atoms_um[:0], targets_um, True)


@pytest.mark.parametrize("seed", range(3))
def test_the_closest_approach_against_sampling(seed):
    start, _ = clouds(rng := np.random.default_rng(seed), 60, 0)
    end = start + rng.normal(0, 12, start.shape)
    sampled = min(pdist(start + s * (end - start)).min() for s in np.linspace(0, 1, 2001))
    found = closest_approach(start, end)
    assert found.distance == pytest.approx(sampled, rel=1e-3)
    at = start + found.progress * (end - start)
    assert np.linalg.norm(at[found.first] - at[found.second]) == pytest.approx(found.distance)


@pytest.mark.parametrize(("profile", "frames"), [("linear", 50), ("minimum_jerk", 94)])
def test_profiles_respect_the_step(profile, frames):
    start, end = pattern([[0, 0, 0], [20, 0, 0]]), pattern([[3, 0, 4], [21, 0, 0]])
    path_um = np.array([p.positions_um for p in [start, *plan(start, end, profile=profile)]])
    steps_um = np.linalg.norm(np.diff(path_um, axis=0), axis=2)
    assert len(steps_um) == frames
    assert 0.099 < steps_um.max() <= 0.1 + 1e-12
    np.testing.assert_array_equal(path_um[-1], end.positions_um)
    t = np.arange(frames + 1) / frames
    gone = t if profile == "linear" else t**3 * (10 - 15 * t + 6 * t**2)
    np.testing.assert_allclose(path_um[:, 1, 0], 20 + gone)


def test_traps_fade_out_then_move_and_ramp_then_fade_in():
    start = pattern([[0, 0], [10, 0], [20, 0]], [1, 1, 2], [7, 8, 9])
    end = pattern([[10, 0], [20, 0], [0, 0.8]], [1, 2, 3], [4, 9, 7])
    frames = [
        {i: (a, y) for i, a, y in zip(p.ids, p.amplitudes, p.positions_um[:, 1], strict=True)}
        for p in plan(start, end, fade_frames=4)
    ]
    assert len(frames) == 4 + 8 + 4
    assert [f[8][0] for f in frames if 8 in f] == [0.75, 0.5, 0.25]
    assert [f.get(4, [0])[0] for f in frames] == [0] * 12 + [0.25, 0.5, 0.75, 1]
    gone = np.clip(np.arange(-3, 13) / 8, 0, 1)
    np.testing.assert_allclose([f[7] for f in frames], np.column_stack([1 + 2 * gone, 0.8 * gone]))
    assert {f[9] for f in frames} == {(2, 0)}


def test_a_change_of_depth_alone_takes_a_fade_and_no_change_takes_a_frame():
    start = pattern([[0, 0], [10, 0]])
    assert len(list(plan(start, start._replace(amplitudes=np.array([1, 2.0]))))) == 10
    assert len(list(plan(start, start))) == 1


def test_paths_that_meet_are_refused():
    start = pattern([[-5, 0], [0, -5]], ids=[3, 4])
    with pytest.raises(PlanError, match=r"id 3 and id 4 would merge.*0.00 um apart near \(0.0, 0"):
        plan(start, pattern([[5, 0], [0, 5]], ids=[3, 4]), step_um=20)  # between two frames
    passing = pattern([[-5, 0], [-10, 3]], ids=[3, 4])
    assert plan(start, passing).closest_approach_um == pytest.approx(10 / 164**0.5)
    with pytest.raises(PlanError, match="min_distance_um"):
        plan(start, passing, min_distance_um=1)
    with pytest.raises(PlanError, match="id 4 and parking spot 0"):
        plan(start, passing, [[-5, -1, 0]])


def test_a_close_pair_may_move_as_one():
    start = pattern([[0, 0], [0.25, 0]])
    assert plan(start, pattern([[0, 1], [0.25, 1]])).closest_approach_um == 0.25
