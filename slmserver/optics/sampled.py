"""Every few pixels of a panel, as a coarse panel with the same aperture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slmserver.arrays import Floats, Mask
from slmserver.optics.calibrated_optics import CalibratedOptics
from slmserver.optics.geometry import Axis, Gratings


@dataclass(frozen=True, kw_only=True)
class SampledOptics(CalibratedOptics):
    """The pixels at every `stride`-th row and column of the `full` panel, for a back end to sweep.

    A drive gives them the greys that they have on the full panel. The sum over them is an estimate
    of its field, onto which light from a smaller field of view away is aliased.
    """

    full: CalibratedOptics
    stride: int

    def sample(self, mask: Mask) -> Mask:
        """The greys that a mask of the full panel has on these pixels."""
        return np.ascontiguousarray(mask[self._pixels])

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        x, y = (
            Axis(np.arange(len(beam)) - (len(beam) - 1) / 2, beam / beam.sum())
            for axis, taken in zip(self.full.axes, self._pixels[::-1], strict=True)
            for beam in [axis.beam[taken]]
        )
        return x, y

    @cached_property
    def beam_map(self) -> Floats | None:
        if self.full.beam_map is None:
            return None
        beam = self.full.beam_map[self._pixels]
        return beam / np.float32(max(beam.sum(dtype=float), 1e-30))

    @cached_property
    def added_waves(self) -> Floats | None:
        return None if self.full.added_waves is None else self.full.added_waves[self._pixels]

    def gratings(self, positions_um: Floats) -> Gratings:
        tilt_x, tilt_y, curvature, piston = self.full.gratings(positions_um)
        # The middle of these pixels may be half a pixel from that of the full panel.
        u, v = (
            axis.pixels[taken].mean()
            for axis, taken in zip(self.full.axes, self._pixels[::-1], strict=True)
        )
        return Gratings(
            self.stride * (tilt_x + 2 * curvature * u),
            self.stride * (tilt_y + 2 * curvature * v),
            self.stride**2 * curvature,
            piston + tilt_x * u + tilt_y * v + curvature * (u * u + v * v),
        )

    @cached_property
    def _pixels(self) -> tuple[slice, slice]:
        rows, columns = (
            slice(first, first + count * self.stride, self.stride)
            for count, of in zip(self.shape, self.full.shape, strict=True)
            for first in [(of - 1 - (count - 1) * self.stride) // 2]
        )
        return rows, columns


def sampled(optics: CalibratedOptics, stride: int) -> SampledOptics:
    """The coarse panel that has one pixel of each `stride` x `stride`."""
    height, width = (round(count / stride) for count in optics.shape)
    settings = optics.settings()
    settings.update(width=width, height=height, pitch_um=stride * optics.pitch_um)
    return SampledOptics(**settings, calibration=optics.calibration, full=optics, stride=stride)
