"""A real daemon, seen as a client sees it, whose every answer is held against the oracle's sum.

Each public method of `JudgedDaemon` is one thing that a lab does. It keeps track of what has been
asked for, and fails if the daemon or the light disagrees. A failure carries a script that replays
it. Its message begins with the kind of failure, and any details follow a colon.
"""

import functools
import re
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

import oracle
from daemons import rig_in
from slmclient import RequestError
from slmserver.solver import Optics

TOLERANCE = 0.02
# In its place for frames that are not at rest, as docs/reference/moves.md gives them.
CROSSTALK_ALLOWANCE, CROSSTALK_ALLOWANCE_WITH_LOW_FLICKER = 0.15, 0.2
UNEVEN = 0.9  # a uniformity under this must come with a warning
EVEN = 0.98
DEPTH_TOLERANCE = 0.03
NEXT_TO_NO_LIGHT, PLENTY_OF_LIGHT = 0.02, 0.2  # as shares of it all

# What a well-formed move may be refused with.
CANNOT_PLAN = ("paths_collide", "floor_too_high", "too_few_atoms")
NO_LAYERS = {
    "two_pi_grey": 256,
    "top_grey": None,
    "phase_sign": 1,
    "offset_um": None,
    "zernike_waves": None,
    "fill_factor": None,
    "crosstalk_px": None,
}


@dataclass(frozen=True)
class Shown:
    """What was asked of one frame. A mask that was not made from traps has no `ids`."""

    ids: np.ndarray | None = None
    positions_um: np.ndarray | None = None
    amplitudes: np.ndarray | None = None
    mask: np.ndarray | None = None  # None while it may be solved again
    allowance: float = TOLERANCE  # how far its figures may be off if there is crosstalk
    mid_move: bool = False  # so it may be boosted
    flat: bool = False
    own_depth: bool = False  # a saved pattern has it, so a move there need not hold the depth

    @property
    def lit(self):
        return self.amplitudes > 0

    def same_traps(self, other):
        return other.ids is not None and all(
            getattr(self, name).shape == getattr(other, name).shape
            and np.allclose(getattr(self, name), getattr(other, name), rtol=1e-9, atol=1e-9)
            for name in ("ids", "positions_um", "amplitudes")
        )

    def uniformity(self, intensities):
        return oracle.uniformity(np.sqrt(intensities[self.lit]), self.amplitudes[self.lit])

    def unit_depth(self, intensities):
        """The share of the light that an amplitude of 1 stands for."""
        return intensities[self.lit].sum() / np.sum(self.amplitudes**2)


def traps_of(reply):
    return Shown(reply.ids, reply.positions_um, reply.amplitudes)


def in_3d(positions_um):
    return np.pad(np.array(positions_um, float), [(0, 0), (0, 1)])[:, :3]


def says(warnings, pattern):
    return any(re.search(pattern, warning) for warning in warnings)


def camera_error(positions_um):
    """What the flawed camera multiplies the light at each place by."""
    return 1 + 0.15 * np.sin(positions_um @ [0.9, 1.3, 0.7])


def step(method):
    """Write the call into the script, judge the panel after it, and give failures the script."""

    @functools.wraps(method)
    def judged(self, *args, **keys):
        arguments = [*map(repr, args), *(f"{key}={value!r}" for key, value in keys.items())]
        self.calls.append(f"daemon.{method.__name__}({', '.join(arguments)})")
        try:
            result = method(self, *args, **keys)
            self._judge_panel()
        except Exception as error:
            error.add_note(f"To replay it, with tests/ on the path:\n\n{self.script}")
            raise
        return result

    return judged


class JudgedDaemon:
    def __init__(self, config):
        self.config, self.calls, self.counts = config, [], Counter()
        self.optics = Optics(**config["slm"], **config["optics"])
        self.parking_um = config["solver"].get("parking_um")
        self.layers = NO_LAYERS | config["calibration"]
        self.shown = self.loading = Shown()
        self.patterns = {}  # by name, each with its `gain_doubt`
        self.prepared = None  # the latest prepared move, and the traps that it ends with
        self.corrected = None  # the traps of the latest flawed feedback, and how even it saw them
        # A client cannot see feedback's gains. This is the most that they can change a uniformity.
        self.gain_doubt = 0.0
        self._folder, self._running = tempfile.TemporaryDirectory(), ExitStack()
        self._start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        self._running.close()
        self._folder.cleanup()

    @property
    def script(self):
        head = "from judged_daemon import JudgedDaemon\n\n"
        head += f"with JudgedDaemon({self.config!r}) as daemon:"
        return "\n    ".join([head, *self.calls]) + "\n"

    # Single frames

    @step
    def set_traps(self, positions_um, amplitudes=None, ids=None):
        """The reply is true, and `low_flicker` leaves no boost on a trap that took a step."""
        before, count = self.shown, len(positions_um)
        was_even = before.ids is not None and self._true_uniformity() >= EVEN
        reply = self._ask("set_traps", positions_um, amplitudes, ids)
        asked = Shown(
            np.array(ids or range(count)), in_3d(positions_um), np.array(amplitudes or [1] * count)
        )
        warm = before.ids is not None and np.isin(asked.ids, before.ids).any()
        # With parking, a move may have left the same traps at another depth.
        deepens = self.parking_um and not np.array_equal(before.mask, self.loading.mask)
        if warm and (deepens or not asked.same_traps(before)):
            asked = replace(asked, allowance=self._allowance_in_motion(reply.warnings))
        self._now_showing(asked)
        self.loading = self.shown
        self._judge_reply(reply)
        hurried = self.config["solver"].keys() & {"budget_ms", "uniformity_goal"}
        only_moved = asked.same_traps(replace(before, positions_um=asked.positions_um))
        if was_even and only_moved and not hurried:
            self._judge_unboosted("set_traps", least=0.8)

    @step
    def reset(self):
        """The loading pattern comes back, as the very same mask unless that had to change."""
        self._ask("reset")
        self._recall(self.loading)

    @step
    def show_mask(self, seed=None, calibrate=False):
        """A random mask, or with no seed a flat one."""
        mask = np.full(self.optics.shape, 77, np.uint8)
        if seed is not None:
            mask = np.random.default_rng(seed).integers(0, 256, mask.shape, np.uint8)
        self._ask("show_mask", mask, calibrate=calibrate, allow_flat=seed is None)
        assert calibrate or np.array_equal(self._mask(), mask), "show_mask showed another mask"
        self._now_showing(Shown(flat=seed is None))

    @step
    def calibrate(self, off=(), revert=(), **layers):
        """The same traps are shown through the new layers, unboosted."""
        before, old = self.shown, self.layers
        reply = self._ask("calibrate", off=off, revert=revert, **layers)
        configured = NO_LAYERS | self.config["calibration"]
        self.layers = old | layers | {name: NO_LAYERS[name] for name in off}
        self.layers |= {name: configured[name] for name in revert}
        if self.layers == old and np.array_equal(self._mask(), before.mask):
            return
        self.loading = replace(self.loading, mask=None)
        self.patterns = {
            name: (replace(saved, mask=None) if saved.ids is not None else saved, doubt)
            for name, (saved, doubt) in self.patterns.items()
        }
        self._recall(replace(before, mask=None))
        self._judge_warned(reply["warnings"], "calibrate")
        if before.mid_move and not np.array_equal(self._mask(), before.mask):
            self._judge_unboosted("calibrate")

    @step
    def restart(self):
        """The same mask comes back, unless that was flat. Then `reset` has to follow."""
        self._running.close()
        self._start()
        self.prepared = None
        masks = [frame.mask for frame in self.rig.slm.frames]
        same = [np.array_equal(mask, self.shown.mask) for mask in masks]
        if self.shown.flat:
            assert not any(same), "a restart brought a flat mask back"
            self._ask("reset")
            self._recall(self.loading)
        else:
            assert same == [True], "a restart did not show the same mask"

    # Patterns

    @step
    def save_pattern(self, name):
        self._ask("save_pattern", name, overwrite=True)
        self.patterns[name] = self.shown, self.gain_doubt

    @step
    def load_pattern(self, name):
        """It becomes the loading pattern. One that was saved in mid-move has lost its boosts."""
        self._ask("load_pattern", name)
        saved, doubt = self.patterns[name]
        self.gain_doubt = max(self.gain_doubt, doubt)
        self._recall(replace(saved, mask=None) if saved.mid_move else saved)
        if saved.ids is not None:
            self.loading = self.shown
        if saved.mid_move:
            self._judge_unboosted("load_pattern")

    @step
    def delete_pattern(self, name):
        self._ask("delete_pattern", name)
        del self.patterns[name]

    # Feedback

    @step
    def feedback(self, flawed=False, strength=None, unit=1.0, skip=None):
        """A perfect camera leaves the light even, and a flawed one comes to see it more even."""
        before, claimed = self.shown, self.client.get_traps().uniformity
        error = camera_error(before.positions_um) if flawed else 1.0
        seen = self._light() * error
        measured = unit * seen
        if skip is not None:
            measured[skip] = np.nan
        reply = self._feed_back(measured, strength=strength)
        now = before.uniformity(self._light() * error)
        if flawed:
            self.gain_doubt = 1.0
            self.corrected = self.shown, now
            if skip is None and min(claimed, reply.uniformity) >= EVEN:
                was = before.uniformity(seen)
                assert 1 - now <= 0.75 * (1 - was) + TOLERANCE + 1 - EVEN, (
                    f"feedback did not even out the camera's view: from {was:.3f} to {now:.3f}"
                )
        elif self.gain_doubt < 1:
            assert reply.uniformity < EVEN or now >= EVEN - TOLERANCE - self.gain_doubt, (
                f"feedback from a perfect camera made uneven gains: the light is {now:.3f} uniform "
                f"and the reply says {reply.uniformity:.3f}"
            )
            if before.mid_move:
                self._judge_unboosted("feedback")
            # The light is this near to the request both with the gains and without them.
            self.gain_doubt += (1 - now) + (1 - reply.uniformity)
        self._judge_reply(reply)

    @step
    def feedback_best(self):
        """It is refused unless these are the traps of the latest feedback."""
        if reply := self._feed_back(best=True, unless=["bad_traps"]):
            self._judge_reply(reply)

    @step
    def feedback_clear(self):
        """No gain is left, so the figures can be judged in full again."""
        reply = self._feed_back(clear=True)
        self.gain_doubt = 0.0
        self._judge_reply(reply)

    def _feed_back(self, *args, **keys):
        if reply := self._ask("feedback", *args, **keys):
            self.corrected, self.loading = None, replace(self.loading, mask=None)
            self._now_showing(replace(self.shown, allowance=TOLERANCE, mid_move=False))
        return reply

    # Moves. `arming` has the arguments of `_play`, for a move that is to be prepared first.

    @step
    def move(self, positions_um, amplitudes=None, ids=None, arming=None, **options):
        """Returns whether it was accepted."""
        start = self.shown
        keys = {"prepare": arming is not None, "unless": CANNOT_PLAN, **options}
        if not (move := self._ask("move", positions_um, amplitudes, ids, **keys)):
            return False
        ids = ids or start.ids.tolist()
        own = dict(zip(start.ids, start.amplitudes, strict=True))
        amplitudes = amplitudes or [own.get(i, np.median(start.amplitudes[start.lit])) for i in ids]
        assert move.ids == ids, f"a move ends with other ids: {move.ids}"
        self._run(move, Shown(np.array(ids), in_3d(positions_um), np.array(amplitudes)), arming)
        return True

    @step
    def rearrange(self, occupied, target_um, amplitudes=None, arming=None, **options):
        """Targets get atoms of their species, and spare atoms keep their relative depth."""
        start = self.shown
        keys = {"prepare": arming is not None, "unless": CANNOT_PLAN, **options}
        if not (move := self._ask("rearrange", occupied, target_um, amplitudes, **keys)):
            return False
        rows = np.array([start.ids.tolist().index(i) for i in move.ids])
        filled = len(move.filled)
        assert np.array(occupied)[rows].all(), "an empty trap was taken for an atom"
        assert options.get("partial") or filled == len(target_um), "a target was left empty"
        kept = sum(occupied) if options.get("keep_spare") else filled
        assert len(rows) == kept, f"the wrong number of atoms is kept: {len(rows)}, not {kept}"
        if species := options.get("species"):
            wanted = np.array(options["target_species"])[move.filled]
            brought = np.array(species)[rows[:filled]]
            assert np.array_equal(brought, wanted), "a target has an atom of another species"

        # The daemon chooses the spare atoms' places, and their amplitudes if the targets' change.
        end = Shown(np.array(move.ids), np.full((len(rows), 3), np.nan), start.amplitudes[rows])
        end.positions_um[:filled] = in_3d(target_um)[move.filled]
        if amplitudes:
            end = replace(end, amplitudes=np.full(len(rows), np.nan))
            end.amplitudes[:filled] = np.array(amplitudes)[move.filled]
        done = self._run(move, end, arming)
        if done and filled < len(rows) and not self.parking_um and self.gain_doubt < 1:
            began, ended = (
                depths[filled:].mean() / depths[:filled].mean()
                for depths in (start.amplitudes[rows] ** 2, self.shown.amplitudes**2)
            )
            assert 0.5 < ended / began < 2, (
                f"spare atoms changed their depth: from {began:.3g} to {ended:.3g} of the targets'"
            )
        return True

    @step
    def rearrange_to_pattern(self, occupied, name, arming=None, **options):
        """Every trap of the pattern is lit at the end, by its own mask, however few atoms came."""
        (saved, doubt), start = self.patterns[name], self.shown
        keys = {"prepare": arming is not None, "unless": CANNOT_PLAN, "partial": True, **options}
        if not (move := self._ask("rearrange", occupied, pattern=name, **keys)):
            return
        assert set(np.array(move.ids)[move.filled]) <= set(start.ids[occupied]), (
            "an atom is missing"
        )
        scale = np.median(start.amplitudes[start.lit]) / np.median(saved.amplitudes[saved.lit])
        self.gain_doubt = max(self.gain_doubt, doubt)
        end = Shown(
            np.array(move.ids), saved.positions_um, scale * saved.amplitudes, own_depth=True
        )
        if self._run(move, end, arming) and saved.mask is not None and not saved.mid_move:
            assert np.array_equal(self._mask(), saved.mask), "a pattern ended on another mask"

    @step
    def arm_again(self, **arming):
        """The latest prepared move plays again, unless feedback has made it stale."""
        self._play(*self.prepared, unless=["stale_sequence"] if self.corrected else [], **arming)

    def _run(self, move, end, arming):
        """Returns whether the move got to its end."""
        if arming is None:
            return self._judge_run(move, end, self.client.wait(move))
        assert self.client.status().frame == self._frame, "preparing a move changed the panel"
        end = self._completed(end, self.client.get_traps(move))
        last = replace(end, mask=self.client.get_mask(move))
        self._judge_uniformity(move.end_uniformity, "a prepared reply", last)
        self._judge_warned(move.warnings, "a prepared reply", last)
        self.prepared = move, end, self.gain_doubt
        return self._play(*self.prepared, **arming)

    def _play(self, move, end, doubt, trigger, each_frame=False, stop=None, at=0.0, unless=()):
        """With `stop`, which is "abort" or "timeout", only the share `at` of the triggers come."""
        timeout_s = 0.1 if stop == "timeout" else None
        keys = {"each_frame": each_frame, "trigger_timeout_s": timeout_s, "unless": unless}
        if (expected := self._ask("arm", move, trigger, **keys)) is None:
            return False
        self.gain_doubt = max(self.gain_doubt, doubt)
        if trigger != "none" and stop != "timeout":
            self._must_refuse("running", "reset")
        for sent in range(1, (int(at * expected) if stop else expected) + 1):
            self._trigger(move, trigger, self._frame + sent)
        if stop == "abort":
            assert self.client.abort() == [move.sequence], "abort did not name the run"
        record = self.client.wait(move)
        outcome = {None: "done", "abort": "aborted", "timeout": "timed_out"}[stop]
        if stop == "abort":
            assert record.frames_shown == int(at * expected), "an abort left another frame up"
        return self._judge_run(move, end, record, outcome)

    def _trigger(self, move, trigger, frame):
        """Return once that frame is up, or the run is over, as it may be on a busy computer."""
        if trigger == "hardware":
            self.rig.slm.trigger()
        else:
            try:
                self.client.trigger(move)
            except RequestError as error:
                if error.code != "not_armed":
                    raise
        deadline_s = time.monotonic() + 30
        while (status := self.client.status()).frame < frame and status.sequence:
            assert time.monotonic() < deadline_s, "a trigger showed no frame"

    def _completed(self, end, traps):
        """`end`, with the daemon's choice wherever the request left one."""
        assert np.array_equal(traps.ids, end.ids), f"a move ended with other ids: {traps.ids}"
        return Shown(
            end.ids,
            np.where(np.isnan(end.positions_um), traps.positions_um, end.positions_um),
            np.where(np.isnan(end.amplitudes), traps.amplitudes, end.amplitudes),
            own_depth=end.own_depth,
        )

    def _judge_run(self, move, end, record, outcome="done"):
        """The record tells of the frame that the run left up."""
        start, done = self.shown, outcome == "done"
        self.counts[f"runs {record.outcome}"] += 1
        assert record.outcome == outcome, f"a run ended otherwise: {record.outcome} {record.reason}"
        assert record.frame == self._frame + record.frames_shown, "a record miscounts its frames"
        assert done == (record.frames_shown == move.frames), "a record's outcome belies its frames"
        if not record.frames_shown:
            return False
        if done:
            self._now_showing(self._completed(end, self.client.get_traps()))
        else:
            there = traps_of(self.client.get_traps(move, record.frames_shown - 1))
            allowance = self._allowance_in_motion(record.warnings)
            self._now_showing(replace(there, allowance=allowance, mid_move=True))

        self._judge_uniformity(record.end_uniformity, "a record")
        assert record.uniformity <= record.end_uniformity + 1e-9, (
            f"a record's uniformity is above its end's: {record.uniformity} {record.end_uniformity}"
        )
        efficiency = self._light().sum()
        assert record.efficiency <= efficiency + self._tolerance(self.shown), (
            f"a record's efficiency is too high: {record.efficiency:.3f}, truly {efficiency:.3f}"
        )
        self._judge_warned(record.warnings, "a record")
        assert done or not record.stored_end, "a run that stopped early claims the stored end"
        if (
            done
            and self.parking_um
            and not (start.mid_move or end.own_depth)
            and self.gain_doubt < 1
        ):
            self._judge_held_depth(start, move, record.warnings)
        if done and self.corrected and self.shown.same_traps(self.corrected[0]):
            was = self.corrected[1]
            now = self.shown.uniformity(self._light() * camera_error(self.shown.positions_um))
            assert now >= was - (1 - record.end_uniformity) - 2 * TOLERANCE, (
                f"a move undid the feedback at its end: the camera saw {was:.3f}, and now {now:.3f}"
            )
        return done

    def _judge_held_depth(self, start, move, warnings):
        """An amplitude keeps the depth that it stood for, and light is short only if it is."""
        end, unit = self.shown, start.unit_depth(self._light(start))
        carried = end.lit & np.isin(end.ids, start.ids[start.lit])
        depths = self._light()[carried] / end.amplitudes[carried] ** 2 / unit
        tolerance = DEPTH_TOLERANCE + 2 * self.gain_doubt + self._tolerance(start) - TOLERANCE
        # A move makes up what a warm frame lacks of its share.
        if np.array_equal(start.mask, self.loading.mask):
            share = self._light(start).sum() / self.config["solver"]["hold_efficiency"]
            tolerance += min(abs(share - 1), 0.05)
        assert says(warnings, "depth|uniform") or np.all(abs(depths - 1) <= tolerance), (
            f"a move did not hold the depth: it ends at {depths.min():.3f} to {depths.max():.3f}"
        )

        def parked(mask):
            return self._sum(mask, in_3d(self.parking_um)).sum()

        assert depths.max() >= 1 - tolerance or parked(end.mask) < PLENTY_OF_LIGHT, (
            f"a move ends shallow with light to spare: at {depths.max():.3f} of the depth, with "
            f"{parked(end.mask):.2f} of the light parked"
        )

        def short_of_light(index):
            frame = traps_of(self.client.get_traps(move, index))
            frame = replace(frame, mask=self.client.get_mask(move, index))
            fell = frame.unit_depth(self._light(frame)) < 0.995 * unit
            return fell or parked(frame.mask) < NEXT_TO_NO_LIGHT

        if says(warnings, "too little light"):
            assert any(map(short_of_light, range(move.frames))), "too little light is said wrongly"

    # Refusals

    @step
    def refuse(self, code, op, *args, **keys):
        """A request that must be refused with this code, and change nothing."""
        self._must_refuse(code, op, *args, **keys)

    def _must_refuse(self, code, op, *args, **keys):
        reply = self._ask(op, *args, unless=[code], purpose="on purpose, ", **keys)
        assert reply is None, f"a bad {op} was accepted"

    def _ask(self, op, *args, unless=(), purpose="", **keys):
        """The reply, or None if it is refused with a code in `unless` and nothing has changed."""
        before = self._state()
        self._frame = before["frame"]
        try:
            reply = getattr(self.client, op)(*args, **keys)
        except RequestError as error:
            self.counts[f"{purpose}{op} refused as {error.code}"] += 1
            if error.code not in unless:
                raise AssertionError(f"{op} was refused as {error.code}: {error.message}") from None
            changed = [key for key, value in self._state().items() if value != before[key]]
            assert not changed, f"a refused {op} changed something: {changed}"
            return None
        self.counts[f"{op} accepted"] += 1
        return reply

    def _state(self):
        status = self.client.status()
        traps = vars(self.client.get_traps()) if status.traps else {}
        return {
            "frame": status.frame,
            "masks": [(frame.number, frame.mask.tobytes()) for frame in self.rig.slm.frames[-1:]],
            "traps": {key: np.array(value).tolist() for key, value in traps.items()},
            "calibration": self.client.get_calibration(),
        }

    # What is up

    def _start(self):
        self.rig = self._running.enter_context(rig_in(self._folder.name, **self.config))
        self.client, self._sums = self.rig.client, {}
        deadline_s = time.monotonic() + 30
        expected = self.shown.mask is not None and not self.shown.flat
        while expected and not self.client.status().frame:
            assert time.monotonic() < deadline_s, "a restart showed nothing"

    def _mask(self):
        return self.rig.slm.frames[-1].mask

    def _now_showing(self, shown):
        self.shown = replace(shown, mask=self._mask())

    def _recall(self, earlier):
        assert earlier.mask is None or np.array_equal(self._mask(), earlier.mask), (
            "a pattern came back with another mask"
        )
        self._now_showing(earlier)

    def _allowance_in_motion(self, warnings):
        if says(warnings, "surround the zeroth order"):
            return np.inf
        low_flicker = self.config["solver"].get("low_flicker")
        return CROSSTALK_ALLOWANCE_WITH_LOW_FLICKER if low_flicker else CROSSTALK_ALLOWANCE

    def _tolerance(self, shown):
        return shown.allowance if self.layers["crosstalk_px"] else TOLERANCE

    def _light(self, shown=None):
        shown = shown or self.shown
        return self._sum(shown.mask, shown.positions_um)

    def _true_uniformity(self):
        return self.shown.uniformity(self._light())

    def _sum(self, mask, positions_um):
        """Each place's share of the light, on the panel that the layers in force describe."""
        key = mask.tobytes(), positions_um.tobytes(), repr(self.layers)
        if key not in self._sums:
            self._sums[key] = true_light(self.optics, self.layers, mask, positions_um)
        return self._sums[key]

    # Judgements

    def _judge_panel(self):
        """The daemon is idle, and its queries tell of the request and of the mask that is up."""
        status, shown = self.client.status(), self.shown
        deadline_s = time.monotonic() + 5
        while status.state == "solving" and time.monotonic() < deadline_s:
            status = self.client.status()  # a reply may overtake the end of the work on it
        assert (status.state, status.sequence, status.faults) == ("idle", None, {}), (
            f"the daemon is not idle and well: {status}"
        )
        assert self.client.list_patterns() == sorted(self.patterns), "other patterns are listed"
        if shown.mask is None:
            return
        assert np.array_equal(self._mask(), shown.mask), "the mask changed unasked"
        assert np.array_equal(self.client.get_mask(), shown.mask), "get_mask is not what is up"
        assert status.frame == self.rig.slm.frames[-1].number, "status has another frame number"
        if shown.ids is None:
            assert not status.traps, "a bare mask has traps"
            return
        traps, light = self.client.get_traps(), self._light()
        assert shown.same_traps(traps), f"get_traps is not what was asked for: {traps}"
        # Their sum is judged as an efficiency is, and each one's part of it as a uniformity is.
        # A faint trap's error goes with the light of the others.
        parts = traps.intensities * light.sum() / traps.intensities.sum()
        errors = abs(parts - light) / np.maximum(light, light[shown.lit].mean())
        error = max(errors.max(), abs(traps.intensities.sum() - light.sum()))
        assert error <= self._tolerance(shown), (
            f"the intensities of get_traps are untrue {self._where(shown)}: off by {error:.3f}"
        )
        self._judge_uniformity(traps.uniformity, "get_traps")

    def _judge_reply(self, reply):
        self._judge_uniformity(reply.uniformity, "a reply")
        true = min(self._light().sum(), 1)
        assert abs(reply.efficiency - true) <= self._tolerance(self.shown), (
            f"the efficiency of a reply is untrue: {reply.efficiency:.3f}, truly {true:.3f}"
        )
        self._judge_warned(reply.warnings, "a reply")

    def _judge_uniformity(self, claimed, source, shown=None):
        shown = shown or self.shown
        true = shown.uniformity(self._light(shown))
        tolerance = self._tolerance(shown)
        if tolerance > TOLERANCE:  # scattered light counts for more on a faint trap
            tolerance *= np.sqrt(np.mean(shown.amplitudes[shown.lit] ** 2))
            tolerance /= shown.amplitudes[shown.lit].min()
        assert abs(claimed - true) <= tolerance + self.gain_doubt, (
            f"the uniformity of {source} is untrue {self._where(shown)}: "
            f"{claimed:.3f}, truly {true:.3f}"
        )

    def _judge_warned(self, warnings, source, shown=None):
        shown = shown or self.shown
        true = shown.uniformity(self._light(shown))
        # A run that stops early warns of crosstalk, so it has no allowance here.
        if true < UNEVEN - self.gain_doubt - (
            TOLERANCE if source == "a record" else self._tolerance(shown)
        ):
            assert says(warnings, "uniform|even"), (
                f"{source} has no warning of uneven light {self._where(shown)}: "
                f"{true:.3f} uniform, {warnings}"
            )

    def _judge_unboosted(self, op, least=UNEVEN):
        """The light is even, unless it is as uneven on a daemon that has never boosted a trap."""
        shown, solver = self.shown, self.config["solver"]
        if not solver.get("low_flicker") or solver.get("method", "default") != "default":
            return
        if (true := self._true_uniformity()) >= least - self._tolerance(shown) - self.gain_doubt:
            return
        layers = {name: value for name, value in self.layers.items() if value is not None}
        with JudgedDaemon(self.config | {"calibration": layers}) as fresh:
            reply = fresh.client.set_traps(shown.positions_um, shown.amplitudes)
        assert reply.uniformity < EVEN, (
            f"{op} left boosted or uneven light: {true:.3f}, and {reply.uniformity:.3f} from cold"
        )

    def _where(self, shown):
        crosstalk = " with crosstalk" if self.layers["crosstalk_px"] else ""
        if shown.mid_move:
            return f"in mid-move{crosstalk}"
        return f"at rest{crosstalk}" if shown.allowance == TOLERANCE else f"after a step{crosstalk}"


def true_light(optics, layers, mask, positions_um):
    """The only Zernike term that it knows is [2, 2, rms]."""
    phase_rad = layers["phase_sign"] * 2 * np.pi / layers["two_pi_grey"] * mask
    for _, _, rms in layers["zernike_waves"] or []:
        y, x = ((np.arange(n) - (n - 1) / 2) / (min(mask.shape) / 2) for n in mask.shape)
        phase_rad = phase_rad - 2 * np.pi * rms * np.sqrt(6) * (x**2 - y[:, None] ** 2)
    places_um = positions_um + in_3d([layers["offset_um"] or [0, 0]])
    fill_factor, crosstalk_px = layers["fill_factor"], layers["crosstalk_px"]
    if not fill_factor and not crosstalk_px:
        return abs(oracle.Light(optics, places_um).field(phase_rad)) ** 2
    pixels = fill_factor or 1.0, crosstalk_px or 0.0, 8 if crosstalk_px else 1
    return abs(oracle.real_field(optics, phase_rad, places_um, *pixels)).astype(float) ** 2
