"""A panel that exists only in memory, and can say what light it would make at any time.

A write only records the mask and when it goes up. The liquid crystal and the optics are worked
out when somebody asks.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, Field

from slmdrivers._light import field_at, flawed
from slmdrivers.base import Driver, DriverOptions, Mask, Setup

# After this many time constants a pixel is within 1e-3 grey levels of where it is going.
_SETTLED = 12.5
_HISTORY_BYTES = 64 * 2**20


def _check_term(term: tuple[int, int, float]) -> tuple[int, int, float]:
    n, m, _ = term
    if abs(m) > n or (n - m) % 2:
        raise ValueError("a term is n, m and the rms, with n - m even and |m| <= n")
    return term


_Term = Annotated[tuple[int, int, float], Field(strict=False), AfterValidator(_check_term)]


class SimulatedOptions(DriverOptions):
    frame_period_ms: float = Field(default=0.696, ge=0, le=10_000)
    write_latency_ms: float = Field(default=0.0, ge=0, le=10_000)
    relaxation: Literal["grey_range", "short_way"] = "grey_range"
    rise_ms: float = Field(default=0.5, gt=0)
    fall_ms: float = Field(default=1.5, gt=0)
    short_way_ms: float = Field(default=1.0, gt=0)
    history_frames: int | None = Field(default=None, ge=2)
    on_board_frames: int = Field(default=752, ge=0)
    # Flaws that the solver is not told of.
    zernike_waves: list[_Term] = Field(default=[])
    two_pi_grey: float | None = Field(default=None, ge=2)
    beam_radius_mm: float | None = Field(default=None, gt=0.01)
    beam_center_mm: Annotated[tuple[float, float], Field(strict=False)] | None = None
    fill_factor: float | None = Field(default=None, ge=0.3, le=1)
    crosstalk_px: float | None = Field(default=None, ge=0, le=1)
    unmodulated_share: float = Field(default=0.0, ge=0, le=1)


@dataclass(frozen=True, eq=False)
class ShownFrame:
    number: int  # from 1
    time_s: float  # when the pixels start to move, on the clock of time.perf_counter
    mask: Mask


class SimulatedSLM(Driver):
    """Writes come from one thread; any thread may ask questions, also after `close`.

    A mask goes up at the first tick of the frame clock after its write latency. There is one
    back buffer: a write waits until the mask before it has gone up, so none is skipped.
    """

    Options = SimulatedOptions
    options: SimulatedOptions
    has_trigger = True

    def __init__(self, setup: Setup | None = None, options: SimulatedOptions | None = None) -> None:
        super().__init__(setup or Setup(), options)
        fitting = max(2, _HISTORY_BYTES // (self.setup.width * self.setup.height))
        self._frames: deque[ShownFrame] = deque(
            maxlen=self.options.history_frames or min(fitting, 4096)
        )
        self.on_board_frames = self.options.on_board_frames
        self._lock = threading.Condition()
        self._armed: deque[Mask] = deque()
        self._unreported_s: list[float] = []
        self._opened_s = time.perf_counter()
        options = self.options
        self._truth = flawed(
            self.setup,
            options.zernike_waves,
            options.beam_radius_mm,
            options.beam_center_mm,
            fill_factor=options.fill_factor,
            crosstalk_px=options.crosstalk_px,
            unmodulated_share=options.unmodulated_share,
        )
        if options.two_pi_grey:
            self._truth = replace(self._truth, grey_waves=np.arange(256) / options.two_pi_grey)

    @property
    def frames(self) -> list[ShownFrame]:
        """The most recent frames, oldest first."""
        with self._lock:
            return list(self._frames)

    def trigger(self) -> None:
        """An edge on the trigger input. It shows the next armed mask, if one is left."""
        with self._lock:
            self.triggers_seen += 1
            if self._armed:
                self._put_up(self._armed.popleft(), self._free_s())
                self._unreported_s.append(self._frames[-1].time_s)
                self._lock.notify_all()

    def reopen(self) -> Self:
        """It stays the same object, so that a test can go on asking it."""
        self._disarm()
        return self

    def field(self, points_um: ArrayLike, time_s: float | None = None) -> NDArray[np.complex128]:
        """The complex field at N x 2 or N x 3 points; abs(field)**2 is a share of the light.

        With no time it is that of the newest mask once the pixels have settled.
        """
        return field_at(self._truth, self.grey_levels(time_s), points_um)

    def intensity(self, points_um: ArrayLike, time_s: float | None = None) -> NDArray[np.float64]:
        """abs(field)**2."""
        return np.abs(self.field(points_um, time_s)) ** 2

    def grey_levels(self, time_s: float | None = None) -> NDArray[np.float64]:
        """The level that each pixel has reached. The very first mask is up at once.

        Raises LookupError for a time before the first mask, or one that depends on frames which
        have left the history.
        """
        frames = self.frames
        if time_s is not None:
            frames = [frame for frame in frames if frame.time_s <= time_s]
        if not frames:
            raise LookupError("no mask was up at that time, or it has left the history_frames")
        if time_s is None:
            return frames[-1].mask.astype(float)

        options = self.options
        slowest_ms = max(options.rise_ms, options.fall_ms)
        if options.relaxation == "short_way":
            slowest_ms = options.short_way_ms
        long_ago_s = time_s - _SETTLED * slowest_ms / 1e3
        settled = [k for k, f in enumerate(frames) if f.time_s <= long_ago_s or f.number == 1]
        if not settled:
            raise LookupError("the pixels were still moving from older masks; raise history_frames")
        first, *later = frames[settled[-1] :]
        levels = first.mask.astype(float)
        spans_s = pairwise([*(frame.time_s for frame in later), time_s])
        for frame, (start_s, end_s) in zip(later, spans_s, strict=True):
            levels = self._relax(levels, frame.mask, 1e3 * (end_s - start_s))
        return levels

    def _relax(
        self, levels: NDArray[np.float64], mask: Mask, elapsed_ms: float
    ) -> NDArray[np.float64]:
        options, gap = self.options, levels - mask
        if options.relaxation == "short_way":
            turn = self.setup.two_pi_grey
            gap = (gap + turn / 2) % turn - turn / 2
            return mask + gap * math.exp(-elapsed_ms / options.short_way_ms)
        rising, falling = (
            math.exp(-elapsed_ms / tau) for tau in (options.rise_ms, options.fall_ms)
        )
        return mask + gap * np.where(gap < 0, rising, falling)

    def _write(self, mask: Mask) -> None:
        received_s = self._free_s() + self.options.write_latency_ms / 1e3
        sealed = mask.flags.owndata and not mask.flags.writeable  # as the solver's masks are
        self._show(_frozen(mask if sealed else mask.copy()), received_s)

    def _load(self, masks: Sequence[Mask]) -> None:
        time.sleep(len(masks) * self.options.write_latency_ms / 1e3)

    def _select(self, index: int) -> None:
        self._show(_frozen(self._loaded[index]), self._free_s())

    def _arm(self, count: int) -> None:
        with self._lock:
            self._armed, self._unreported_s = deque(map(_frozen, self._loaded[:count])), []

    def _triggered(self, timeout_s: float) -> list[float]:
        with self._lock:
            self._lock.wait_for(lambda: self._unreported_s, timeout_s)
            times_s, self._unreported_s = self._unreported_s, []
        return times_s

    def _disarm(self) -> list[float]:
        with self._lock:
            self._armed.clear()
            return self._triggered(0)

    def _close(self) -> None:
        self._disarm()

    def _free_s(self) -> float:
        """When the back buffer can take a mask."""
        return max(time.perf_counter(), self._frames[-1].time_s if self._frames else 0.0)

    def _show(self, mask: Mask, received_s: float) -> None:
        while (remaining_s := received_s - time.perf_counter()) > 0:
            time.sleep(remaining_s)
        with self._lock:
            self._put_up(mask, received_s)

    def _put_up(self, mask: Mask, received_s: float) -> None:
        shown_s = received_s
        if period_s := self.options.frame_period_ms / 1e3:
            ticks = math.floor((received_s - self._opened_s) / period_s + 1e-3) + 1
            shown_s = self._opened_s + ticks * period_s
        number = self._frames[-1].number + 1 if self._frames else 1
        self._frames.append(ShownFrame(number, shown_s, mask))


def _frozen(mask: Mask) -> Mask:
    view = mask.view()
    view.flags.writeable = False
    return view
