"""Bent paths, judged from the frames alone: each trap goes straight from one to the next."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import oracle
from slmserver.interruption import interruptible
from slmserver.motion import detours, paths
from slmserver.motion.plan import Plan, PlanError, Style
from slmserver.motion.tasks import LAB_OPTICS
from slmserver.solver.traps import Traps

WIDTHS_UM = LAB_OPTICS.spot_width_um
ZEROTH_ORDER = {"the zeroth order": np.zeros(3)}


def grid(columns, rows, spacing_um=5.0):
    points_um = oracle.grid(columns, rows, spacing_um)
    return points_um - points_um.mean(axis=0)


def plan(start_um, end_um, parking_um=(), avoid_um=None, **style):
    start, end = (
        Traps(np.array(at_um, float), np.ones(len(at_um)), 10 + np.arange(len(at_um)))
        for at_um in (start_um, end_um)
    )
    style = Style(**{"detour": True} | style)
    return Plan(LAB_OPTICS, start, end, style, np.reshape(parking_um, (-1, 3)), avoid_um)


def frames_um(plan):
    path_um = np.array([pattern.positions_um for pattern in [plan.start, *plan]])
    assert len(path_um) == len(plan) + 1
    np.testing.assert_array_equal(path_um[-1], plan.end.positions_um)
    assert np.linalg.norm(np.diff(path_um, axis=0), axis=2).max() <= plan.step_um * (1 + 1e-6)
    return path_um


def sampled_um(plan, times=20):
    path_um = frames_um(plan)
    parts = np.linspace(0, 1, times)[:, None, None, None]
    return (path_um[:-1] + parts * np.diff(path_um, axis=0)).reshape(-1, *path_um.shape[1:])


def closest(samples):
    return min(pdist(points).min() for points in samples)


@pytest.mark.parametrize("profile", ["linear", "minimum_jerk"])
@pytest.mark.parametrize(("count", "spacing_um"), [(2, 5.0), (3, 2.5), (10, 5.0), (15, 2.5)])
def test_a_row_is_reversed_in_its_plane(count, spacing_um, profile):
    row_um = grid(count, 1, spacing_um)
    with pytest.raises(PlanError, match=r"id 1\d and id \d\d would merge.*detour may find"):
        plan(row_um, row_um[::-1], detour=False)
    reversal = plan(row_um, row_um[::-1], profile=profile)
    samples_um = sampled_um(reversal)
    assert reversal.closest_approach_um == pytest.approx(closest(samples_um), abs=2e-3)
    assert closest(samples_um / WIDTHS_UM) >= 2
    assert not samples_um[..., 2].any()
    steps_um = np.linalg.norm(np.diff(frames_um(reversal), axis=0), axis=2)
    assert reversal.longest_move_um == pytest.approx(steps_um.sum(axis=0).max())
    assert reversal.longest_move_um < 1.2 * (count - 1) * spacing_um + 3
    if profile == "minimum_jerk":
        assert steps_um[[0, -1]].max() < 0.05 * reversal.step_um


def test_paths_that_keep_apart_stay_straight():
    start_um = grid(3, 3) + 30
    bent, straight = (plan(start_um, 1.3 * start_um, detour=detour) for detour in (True, False))
    np.testing.assert_array_equal(frames_um(bent), frames_um(straight))


def test_long_steps_do_not_cut_the_corners():
    pair_um = grid(2, 1)
    assert closest(sampled_um(plan(pair_um, pair_um[::-1], step_um=50), 200)) >= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffle_goes_round_the_atoms_that_stay(seed):
    start_um, order = grid(7, 7, 4.0), np.arange(49)
    order[::2] = np.random.default_rng(seed).permutation(order[::2])
    samples_um = sampled_um(plan(start_um, start_um[order]), 5)
    assert closest(samples_um / WIDTHS_UM) >= 1.5
    assert np.all(samples_um[:, 1::2] == start_um[1::2])


def test_an_atom_leaves_a_closed_ring_through_z_or_not_at_all():
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring_um = 6 * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    ends_um = np.vstack([[0, 0, 0], ring_um]), np.vstack([[15, 1, 0], ring_um])
    samples_um = sampled_um(plan(*ends_um), 5)
    assert closest(samples_um / WIDTHS_UM) >= 1.5
    assert np.abs(samples_um[:, 0, 2]).max() > WIDTHS_UM[2]
    with pytest.raises(PlanError, match=r"id 10 and id \d\d would merge.*no detour was found"):
        plan(*ends_um, flat=True)


def test_an_atom_goes_round_a_wall_in_its_plane():
    wall_um = grid(1, 11, 2.0)
    found = plan(np.vstack([[-10, 0, 0], wall_um]), np.vstack([[10, 0, 0], wall_um]), flat=True)
    assert closest(sampled_um(found, 5) / WIDTHS_UM) >= 1.5
    assert not frames_um(found)[..., 2].any()


def test_min_distance_and_parking_spots_are_kept():
    row_um, parking_um = grid(4, 1), [[0, 3.5, 0], [0, -3.5, 0]]
    samples_um = sampled_um(plan(row_um, row_um[::-1], parking_um, min_distance_um=3.5), 5)
    assert closest([np.vstack([at_um, parking_um]) for at_um in samples_um]) >= 3.5
    with pytest.raises(PlanError, match=r"id 1\d and id 1\d would come within min_distance_um"):
        plan(row_um, row_um[::-1], min_distance_um=6)


def test_a_detour_stays_in_the_field_of_view():
    row_um = grid(4, 1) + [0, LAB_OPTICS.limits_um[1] - 0.1, 0]
    samples_um = sampled_um(plan(row_um, row_um[::-1]), 5)
    assert samples_um[..., 1].max() <= LAB_OPTICS.limits_um[1]
    assert closest(samples_um / WIDTHS_UM) >= 1.5


def test_paths_keep_clear_of_a_point_only_with_detour():
    ends_um = [[-10, 0.3, 0], [30, 30, 0]], [[10, 0.3, 0], [30, 30, 0]]
    straight = plan(*ends_um, avoid_um=ZEROTH_ORDER, detour=False)
    assert straight.nearest_to(np.zeros(3)) == (pytest.approx(0.3), 10)
    assert straight.nearest_to(np.array([30, 30, 4])) == (pytest.approx(4), 11)
    bent = plan(*ends_um, avoid_um=ZEROTH_ORDER)
    nearest_um = np.linalg.norm(sampled_um(bent), axis=2).min()
    assert bent.nearest_to(np.zeros(3)) == (pytest.approx(nearest_um, abs=1e-3), 10)
    assert nearest_um >= 3 * WIDTHS_UM[0]


@pytest.mark.parametrize("start_um", [0.0, 1.0, 2.5])
def test_a_trap_that_starts_near_such_a_point_comes_no_nearer(start_um):
    found = plan([[-start_um, 0, 0]], [[12, 0, 0]], avoid_um=ZEROTH_ORDER)
    assert np.linalg.norm(sampled_um(found), axis=2).min() >= start_um * (1 - 1e-6)


def test_depths_ramp_along_a_detour():
    pair_um, ids = grid(2, 1), np.arange(2)
    start, end = Traps(pair_um, np.ones(2), ids), Traps(pair_um[::-1], np.array([1, 2.0]), ids)
    ramp = Plan(LAB_OPTICS, start, end, Style(detour=True, fade_frames=40), np.empty((0, 3)))
    changes = np.diff([1, *(pattern.amplitudes[1] for pattern in ramp)])
    assert changes.sum() == pytest.approx(1)
    assert 0 < changes.min() <= changes.max() <= 1 / 40 + 1e-9


@pytest.mark.parametrize(
    ("side", "shuffled", "limit"),
    [(20, False, 50_000), (32, False, 50_000), (32, True, 7500), (100, True, 50_000)],
)
def test_too_many_meetings_are_refused_before_any_search(monkeypatch, side, shuffled, limit):
    monkeypatch.delattr(paths, "detours")
    start_um = grid(side, side)
    end_um = np.random.default_rng(0).permutation(start_um) if shuffled else start_um[::-1]
    with pytest.raises(PlanError, match=f"over {limit} pairs") as refusal:
        plan(start_um, end_um)
    assert refusal.value.code == "too_large"


def test_rows_that_meet_only_themselves_have_the_higher_limit(monkeypatch):
    def search(*arguments):
        raise TimeoutError

    monkeypatch.setattr(paths, "detours", search)  # which would take seconds
    with pytest.raises(TimeoutError):
        plan(grid(32, 32), grid(32, 32) * [-1, 1, 1])  # 32 x 496 pairs


def test_the_limit_counts_the_pairs_that_meet(monkeypatch):
    row_um = grid(10, 1)  # in a reversal, each of the 45 pairs meets
    monkeypatch.setattr(paths, "_MAX_PAIRS", 45)
    assert plan(row_um, row_um[::-1]).closest_approach_um >= 1.5 * WIDTHS_UM[0]
    monkeypatch.setattr(paths, "_MAX_PAIRS", 44)
    with pytest.raises(PlanError, match="over 44 pairs"):
        plan(row_um, row_um[::-1])


def test_a_search_that_takes_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr(detours, "MAX_WORK", 1000)
    with pytest.raises(PlanError, match="the search for detours is too long") as refusal:
        plan(grid(10, 1), grid(10, 1)[::-1])
    assert refusal.value.code == "too_large"


def test_an_attempt_passes_checkpoints_and_resumes_after_them(monkeypatch):
    start_um, checks, real = grid(12, 12), [], detours._push_apart
    turns = []
    monkeypatch.setattr(detours, "_push_apart", lambda a, turn: turns.append(turn) or real(a, turn))
    with interruptible(lambda: checks.append(None)):
        reversal = plan(start_um, start_um[::-1])
    assert len(checks) > len(turns) > 2 * turns.count(0)  # attempts were resumed in the middle
    assert closest(frames_um(reversal) / WIDTHS_UM) >= 1.5


def through_a_lattice():
    """Twenty atoms go from outside to holes deep among 380 that rest, and 4.5 um apart."""
    sites_um = grid(20, 20, 4.5)
    inner = np.flatnonzero(np.abs(sites_um).max(axis=1) < 25)
    holes = np.random.default_rng(0).choice(inner, 20, replace=False)
    start_um = sites_um.copy()
    start_um[holes[sites_um[holes, 1].argsort()]] = grid(1, 20, 4.5) + [-55, 0, 0]
    return start_um, sites_um


def test_an_attempt_that_resting_traps_leave_no_room_for_is_given_up(monkeypatch):
    def passes():
        pushes = []
        with monkeypatch.context() as patch:
            patch.setattr(detours, "_push_apart", lambda *a: pushes.append(real(*a)) or pushes[-1])
            found = plan(*through_a_lattice())
        return found, sum(work for _, work in pushes)

    real = detours._push_apart
    quick, little = passes()
    monkeypatch.setattr(detours, "_MANY_WEDGED", 1000)
    patient, much = passes()
    assert little < much / 3
    assert len(quick) <= 1.05 * len(patient)
    assert quick.closest_approach_um >= 1.5 * WIDTHS_UM[0]


@pytest.mark.parametrize("seed", range(20))
def test_later_legs_are_checked_against_all_the_traps_that_rest(seed):
    rng, clearance = (
        np.random.default_rng(seed),
        paths.Clearance(LAB_OPTICS, 0, np.empty((0, 3)), {}),
    )
    corners_um = np.array([grid(8, 8, 12.0)] * 5)
    for leg in range(1, 4):  # so the first has no motion
        corners_um[leg + 1 :, rng.choice(64, 3), :2] += rng.uniform(-11, 11, (3, 2))
    parts = np.linspace(0, 1, 400)[:, None, None, None]
    least_um = closest((corners_um[:-1] + parts * np.diff(corners_um, axis=0)).reshape(-1, 64, 3))
    if least_um < 1.5 * WIDTHS_UM[0]:
        with pytest.raises(PlanError, match="would merge"):
            clearance.check(corners_um, np.arange(64))
    else:
        assert clearance.check(corners_um, np.arange(64)) == pytest.approx(least_um, abs=2e-3)
