"""Features in every mixture, on a real daemon. `JudgedDaemon` says what is judged after each step.

The examples are the same in every run. With SLM_STATE_MACHINE_MINUTES set, fresh ones are drawn
for that long. Hypothesis chooses what is done and with which keys, and a seed the numbers.
"""

import os
import time

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from scipy.spatial.distance import cdist, pdist

import scaled_lab
from judged_daemon import JudgedDaemon

# A spot is 1 um wide, and the smallest field of view reaches 39 um from the zeroth order.
HOME_UM = np.array([18.0, 2.0, 0.0])
REACH_UM = 33.0
PARKING_UM = [[16.0, 36.0], [21.0, -36.0]]
LAB_PIXELS = {"fill_factor": 0.95, "crosstalk_px": 0.15}


def one_of(*values):
    """A value that is listed twice comes twice as often."""
    return st.sampled_from(values)


def some_of(**choices):
    """Each key with one of its values, where None leaves it out."""
    drawn = st.fixed_dictionaries({key: one_of(*values) for key, values in choices.items()})
    return drawn.map(lambda keys: {key: value for key, value in keys.items() if value is not None})


def listed(values):
    return np.round(values, 6).tolist()


@st.composite
def configs(draw):
    solver = draw(some_of(method=[None] * 4 + ["wpgs", "wgs"], low_flicker=[None, True]))
    if "method" not in solver:  # only the default method parks light, or has a budget
        solver |= draw(one_of({}, {}, {}, {"budget_ms": 1e-3}, {"budget_ms": 1e5}))
        solver |= draw(some_of(uniformity_goal=[None, None, None, 0.95]))
        if share := draw(one_of(None, None, None, 0.5, 0.7)):
            solver |= {"hold_efficiency": share, "parking_um": PARKING_UM[: draw(one_of(1, 2))]}
    layers = draw(one_of({}, {}, {"fill_factor": 0.9}, LAB_PIXELS))
    layers = layers | draw(one_of({}, scaled_lab.SPARE_RANGE))
    width, height = draw(one_of((96, 96), (128, 96), (100, 120), (128, 128)))
    config = scaled_lab.config(min(width, height), layers, **solver)
    config["slm"] |= {"width": width, "height": height}
    return config | {"driver": {"frame_period_ms": 0.0, "history_frames": 4}}


RNGS = st.integers(0, 2**32).map(np.random.default_rng)
PATTERNS = st.fixed_dictionaries(
    {
        "shape": one_of("grid", "grid", "grid", "chain", "ring", "pair", "lone", "layers", "cloud"),
        "depths": one_of("equal", "equal", "uneven", "some dark"),
        "scale": one_of(1.0, 1.0, 1e-3, 250.0),
        "own_ids": st.booleans(),
        "on_axis": one_of(*[False] * 7, True),
    }
)
OPTIONS = some_of(
    step_um=[None, None, 0.3, 0.9],
    profile=[None, None, "minimum_jerk"],
    fade_frames=[None, 1, 3],
    min_distance_um=[None, None, None, 1.8],
    floor=[None, None, None, 0.5, 0.6, 0.7],
    detour=[None, True],
    within_layers=[None, None, None, True],
)
SORTINGS = some_of(amplitudes=[None, "uneven", "unit norm"], two_species=[None, None, True])
TRIGGERS = one_of("software", "software", "hardware")
TO_THE_END = one_of({"trigger": "none"}) | st.fixed_dictionaries(
    {"trigger": TRIGGERS, "each_frame": st.booleans()}
)
CUT_SHORT = st.fixed_dictionaries(
    {
        "trigger": TRIGGERS,
        "each_frame": st.just(True),
        "stop": one_of("abort", "abort", "abort", "timeout"),
        "at": one_of(0.5, 0.3, 0.7, 0.9, 0.0),
    }
)
# A move with no arming is streamed.
ARMINGS = one_of(st.none(), st.none(), TO_THE_END, CUT_SHORT).flatmap(lambda way: way)
LAYER_CHANGES = one_of(
    LAB_PIXELS,
    {"fill_factor": 0.85},
    {"crosstalk_px": 0.2},
    {"off": ["fill_factor", "crosstalk_px"]},
    scaled_lab.SPARE_RANGE,
    {"two_pi_grey": 220, "top_grey": 240},
    {"phase_sign": -1},
    {"offset_um": [1.5, -0.5]},
    {"zernike_waves": [[2, 2, 0.1]]},
    {"revert": ["two_pi_grey", "top_grey", "offset_um", "zernike_waves", "crosstalk_px"]},
)
NAMES = one_of("first", "second")
BAD_REQUESTS = one_of(
    ("bad_traps", "set_traps", [[10, 10], [10, 10]]),
    ("bad_traps", "set_traps", [[10, 10], [500, 10]]),
    ("bad_traps", "set_traps", [[10, 10], [15, 10]], [0, 0]),
    ("bad_traps", "move", [[10, 10], [15, 10]], None, [4, 4]),
    ("bad_traps", "rearrange", [1] * 99, [[10, 10]]),
    ("bad_traps", "feedback", [1.0] * 99),
    ("bad_value", "feedback"),
    ("no_pattern", "load_pattern", "never saved"),
    ("no_sequence", "arm", 9999),
)


def lattice(columns, rows, spacing_um):
    sites = np.mgrid[:columns, :rows, :1].reshape(3, -1).T
    return spacing_um * (sites - sites.mean(axis=0))


def shaped(shape, rng):
    """Up to 30 places about the origin, 3.5 um apart or more."""
    spacing_um, angle = rng.choice([4.0, 4.5, 5.0]), rng.choice([0, np.pi / 2, rng.uniform(0, 3)])
    if shape == "grid":
        return lattice(rng.integers(2, 6), rng.integers(2, 7), spacing_um)
    if shape == "layers":
        layer_um = lattice(rng.integers(2, 4), rng.integers(2, 5), spacing_um)
        return np.vstack([layer_um - [0, 0, 6], layer_um + [2, 2, 6]])
    if shape == "cloud":
        sites_um = rng.permutation(lattice(5, 6, 5.0))[: rng.integers(3, 20)]
        return sites_um + rng.uniform(-1, 1, sites_um.shape) * [0.7, 0.7, 5]
    if shape == "ring":
        count = rng.integers(4, 15)
        turns = np.exp(2j * np.pi * np.arange(count) / count) * count * 0.8
        return np.column_stack([turns.real, turns.imag, np.zeros(count)])
    count = {"lone": 1, "pair": 2, "chain": rng.integers(3, 8)}[shape]
    return lattice(count, 1, spacing_um)[:, :1] * [np.cos(angle), np.sin(angle), 0]


def within_reach(positions_um):
    """The same pattern, shifted as far as it takes to stay clear of the parking and the edge."""
    low, high = positions_um.min(axis=0), positions_um.max(axis=0)
    shifted_um = positions_um + np.maximum(-REACH_UM - low, 0) - np.maximum(high - REACH_UM, 0)
    return listed(shifted_um.clip(-REACH_UM - 1, REACH_UM + 1))


def free_sites(taken_um, count, rng):
    """Places near these, but 3 um from them all."""
    sites_um = lattice(9, 9, 4.0) + (taken_um.mean(axis=0) * [1, 1, 0]).round(3)
    clear = cdist(sites_um[:, :2], taken_um[:, :2]).min(axis=1) > 3
    return rng.permutation(sites_um[clear & (abs(sites_um) < REACH_UM).all(axis=1)])[:count]


class Lab(RuleBasedStateMachine):
    """Every rule leaves traps showing, so that any rule can follow."""

    daemon = None

    def teardown(self):
        if self.daemon:
            self.daemon.close()

    @property
    def shown(self):
        return self.daemon.shown

    @property
    def holds_phases(self):
        return self.daemon.config["solver"].get("method") != "wgs"

    def shifted(self, rng):
        return within_reach(self.shown.positions_um + rng.uniform(-1, 1, 3) * [3, 3, 0])

    def stretched(self, by):
        """Wider by this share or, if there is room between the traps, narrower."""
        positions_um = self.shown.positions_um
        centre_um, roomy = positions_um.mean(axis=0), pdist(positions_um).min(initial=9) > 4.6
        return within_reach(centre_um + (positions_um - centre_um) * (1 - by if roomy else 1 + by))

    def new_amplitudes(self, kind, count, rng):
        """With parking a move's amplitudes are depths, so they must stay near those showing."""
        if kind is None:
            return None
        amplitudes = rng.uniform(0.75, 1.1, count) if kind == "uneven" else np.ones(count)
        if kind == "unit norm" and not self.daemon.parking_um:
            return listed(amplitudes / np.sqrt(count))
        return (amplitudes.round(3) * np.median(self.shown.amplitudes[self.shown.lit])).tolist()

    def loaded(self, share, rng):
        """One atom at least."""
        occupied = self.shown.lit & (rng.random(len(self.shown.ids)) < share)
        occupied[rng.choice(np.flatnonzero(self.shown.lit))] = True
        return occupied.tolist()

    def show_again_at(self, positions_um):
        self.daemon.set_traps(positions_um, self.shown.amplitudes.tolist(), self.shown.ids.tolist())

    def measure(self, **camera):
        if self.shown.lit.sum() > 1 + ("skip" in camera):
            self.daemon.feedback(**camera)

    @initialize(config=configs(), pattern=PATTERNS, rng=RNGS)
    def start(self, config, pattern, rng):
        self.daemon = JudgedDaemon(config)
        self.new_pattern(pattern, rng)

    # Single frames

    @rule(pattern=PATTERNS, rng=RNGS)
    def new_pattern(self, pattern, rng):
        centre_um = [1, 2, 0] if pattern["on_axis"] else HOME_UM
        positions_um = shaped(pattern["shape"], rng) + centre_um
        count = len(positions_um)
        amplitudes = np.ones(count) if pattern["depths"] == "equal" else rng.uniform(0.7, 1, count)
        if pattern["depths"] == "some dark":
            amplitudes[rng.permutation(count)[: count // 3]] = 0
        ids = rng.permutation(100)[:count].tolist() if pattern["own_ids"] else None
        self.daemon.set_traps(listed(positions_um), listed(pattern["scale"] * amplitudes), ids)

    @rule(change=one_of("nudge", "nudge", "spacing", "repeat"), measure=st.booleans(), rng=RNGS)
    def adjust(self, change, measure, rng):
        positions_um = self.shown.positions_um.copy()
        if change == "nudge":
            trap, axis = rng.integers([len(positions_um), 2])
            positions_um[trap, axis] += rng.choice([0.3, -0.8])
        self.show_again_at(self.stretched(0.04) if change == "spacing" else positions_um.tolist())
        if measure:
            self.measure()

    @rule()
    def reset(self):
        self.daemon.reset()

    @rule(change=LAYER_CHANGES)
    def calibrate(self, change):
        self.daemon.calibrate(**change)

    @rule()
    def restart(self):
        self.daemon.restart()

    @rule(name=NAMES, delete=one_of(False, False, True))
    def save_or_load(self, name, delete):
        if name not in self.daemon.patterns:
            self.daemon.save_pattern(name)
            return
        self.daemon.load_pattern(name)
        if delete:
            self.daemon.delete_pattern(name)

    @rule(seed=one_of(None, 1), calibrate=st.booleans(), save=st.booleans(), restart=st.booleans())
    def bare_mask(self, seed, calibrate, save, restart):
        self.daemon.show_mask(seed, calibrate)
        self.daemon.refuse("no_frame", "move", [[10, 10]])
        if save:
            self.daemon.save_pattern("bare")
            self.daemon.load_pattern("bare")
        if restart:
            self.daemon.restart()
        self.daemon.reset()

    @rule(
        camera=some_of(
            flawed=[None, None, True],
            strength=[None, None, 0.5],
            unit=[None, 4e3, -2.5],
            skip=[None, None, None, 0],
        ),
        rounds=one_of(1, 2),
        then=one_of(None, "best", "clear"),
    )
    def feedback(self, camera, rounds, then):
        for _ in range(rounds):
            self.measure(**camera)
        if then == "best":
            self.daemon.feedback_best()
        if then == "clear":
            self.daemon.feedback_clear()

    @rule(request=BAD_REQUESTS, then_reset=st.booleans(), rng=RNGS)
    def be_refused(self, request, then_reset, rng):
        """Some are refused at once, and some only after work has been done on them."""
        self.daemon.refuse(*request)
        if self.shown.positions_um[:, 0].max() > 20:  # which the offset takes out of the field
            self.daemon.refuse("bad_calibration", "calibrate", fill_factor=0.8, offset_um=[38, 0])
        self.daemon.refuse("too_few_atoms", "rearrange", [0] * len(self.shown.ids), [[10, 10]])
        self.daemon.move(self.shifted(rng), floor=1.0)  # which only a few traps can keep
        if len(self.shown.ids) > 1:
            swapped_um = self.shown.positions_um.copy()
            swapped_um[:2] = swapped_um[1::-1]
            self.daemon.refuse("paths_collide", "move", swapped_um.tolist(), prepare=then_reset)
        if then_reset:
            self.daemon.reset()

    # Moves

    @rule(
        path=one_of("shift", "stretch", "swap", "lift", "stay"),
        amplitudes=one_of(None, None, "uneven", "unit norm"),
        options=OPTIONS,
        arming=ARMINGS,
        rng=RNGS,
    )
    def move(self, path, amplitudes, options, arming, rng):
        positions_um, count = self.shown.positions_um.copy(), len(self.shown.ids)
        rows = rng.permutation(count)[:2]
        if path == "swap":
            positions_um[rows], options = positions_um[rows[::-1]], options | {"detour": True}
        if path == "lift":
            positions_um[rows, 2] += 3
        goal_um = {"shift": self.shifted(rng), "stretch": self.stretched(0.15)}.get(path)
        amplitudes = self.new_amplitudes(amplitudes, count, rng)
        self.daemon.move(goal_um or positions_um.tolist(), amplitudes, arming=arming, **options)

    @rule(shift_um=one_of(0.0, 1e-13, 1.0), options=OPTIONS, arming=ARMINGS, rng=RNGS)
    def fade_out_and_in(self, shift_um, options, arming, rng):
        """The traps that stay may move, if only by a rounding error."""
        shown = self.shown
        rows = np.flatnonzero(self.loaded(0.7, rng))
        new_um = free_sites(shown.positions_um, rng.integers(1, 4), rng)
        positions_um = np.vstack([shown.positions_um[rows] - [shift_um, 0, 0], new_um])
        ids = [*shown.ids[rows], *(shown.ids.max() + 1 + np.arange(len(new_um)))]
        self.daemon.move(positions_um.tolist(), None, list(map(int, ids)), arming, **options)

    @rule(sorting=SORTINGS, partial=st.booleans(), options=OPTIONS, arming=ARMINGS, rng=RNGS)
    def rearrange(self, sorting, partial, options, arming, rng):
        """With `partial` there is one atom too few."""
        occupied = self.loaded(0.65, rng)
        count = sum(occupied) + 1 if partial else rng.integers(sum(occupied)) + 1
        sort = self.sorter(occupied, count, rng, **sorting)
        sort(occupied, arming=arming, partial=partial, **options)

    @rule(sorting=SORTINGS, options=OPTIONS, arming=ARMINGS, keep_again=st.booleans(), rng=RNGS)
    def two_rounds(self, sorting, options, arming, keep_again, rng):
        """From the loading pattern. Atoms are lost, and spare ones refill the holes."""
        self.daemon.reset()
        occupied = self.loaded(0.75, rng)
        sort = self.sorter(occupied, max(sum(occupied) // 2, 1), rng, **sorting)
        if sort(occupied, arming=arming, keep_spare=True, **options):
            sort(self.loaded(0.8, rng), partial=True, keep_spare=keep_again, **options)

    @rule(options=OPTIONS, arming=TO_THE_END | st.none(), measure=st.booleans(), rng=RNGS)
    def two_shots(self, options, arming, measure, rng):
        """Other atoms come, and the end is the same, or the one that feedback has made of it."""
        self.daemon.reset()
        count, first, second = len(self.shown.ids), self.loaded(0.8, rng), self.loaded(0.8, rng)
        sort = self.sorter(first, min(sum(first), sum(second), count // 2 + 1), rng, "uneven")
        if sort(first, **options):
            if measure:
                self.measure(flawed=True)
            mask = self.shown.mask
            self.daemon.reset()
            if sort(second, arming=arming, **options) and self.holds_phases:
                assert np.array_equal(self.shown.mask, mask), self.daemon.script

    @rule(name=NAMES, options=OPTIONS, arming=ARMINGS, rng=RNGS)
    def shot_to_a_pattern(self, name, options, arming, rng):
        if name not in self.daemon.patterns:
            self.daemon.save_pattern(name)
        self.daemon.reset()
        if self.holds_phases and self.daemon.patterns[name][0].lit.all():
            options = options | {"within_layers": False}
            self.daemon.rearrange_to_pattern(self.loaded(0.7, rng), name, arming, **options)

    def sorter(self, occupied, count, rng, amplitudes=None, two_species=False):
        """A function that rearranges atoms into the `count` most central sites."""
        sites_um, ids = self.shown.positions_um, self.shown.ids
        central = np.argsort(np.linalg.norm(sites_um - sites_um.mean(axis=0), axis=1).round(6))
        targets_um = sites_um[central[:count]].tolist()
        amplitudes = self.new_amplitudes(amplitudes, len(targets_um), rng)
        species = dict(zip(ids, rng.choice([87, 133], len(ids)).tolist(), strict=True))
        wanted = [*(species[i] for i in rng.permutation(ids[occupied])), 87][: len(targets_um)]

        def sort(occupied, **keys):
            if two_species:
                keys |= {"species": [species[i] for i in self.shown.ids], "target_species": wanted}
                keys |= {"detour": True}
            return self.daemon.rearrange(occupied, targets_um, amplitudes, **keys)

        return sort

    @rule(
        options=OPTIONS,
        arming=CUT_SHORT,
        then=one_of("feedback", "calibrate", "save", "restart", "nothing"),
        change=LAYER_CHANGES,
        rng=RNGS,
    )
    def stop_half_way(self, options, arming, then, change, rng):
        """Some traps go faster than others, so with `low_flicker` the frame is boosted."""
        self.daemon.move(self.stretched(rng.uniform(0.1, 0.25)), arming=arming, **options)
        if then == "feedback":
            self.measure()
        if then == "calibrate":
            self.daemon.calibrate(**change)
        if then == "save":
            self.daemon.save_pattern("first")
            self.daemon.load_pattern("first")
        if then == "restart":
            self.daemon.restart()

    @rule(options=OPTIONS, first=TO_THE_END, again=TO_THE_END, measure=st.booleans(), rng=RNGS)
    def repeat_a_shot(self, options, first, again, measure, rng):
        """One prepared move serves twice, perhaps with feedback at its end in between."""
        self.daemon.reset()
        if self.daemon.move(self.shifted(rng), arming=first, **options):
            if measure:
                self.measure(flawed=True)
            self.daemon.reset()
            self.daemon.arm_again(**again)
            if measure and rng.integers(2):
                self.daemon.feedback_clear()


SETTINGS = settings(
    max_examples=24,
    stateful_step_count=12,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking takes minutes, and a failure comes with its script
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.slow
def test_the_figures_are_true_whatever_came_before():
    minutes = float(os.environ.get("SLM_STATE_MACHINE_MINUTES", 0))
    end_s = time.monotonic() + 60 * minutes
    while True:
        run_state_machine_as_test(Lab, settings=settings(SETTINGS, derandomize=not minutes))
        if time.monotonic() >= end_s:
            return
