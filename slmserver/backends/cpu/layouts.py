"""The tables that depend on the panel alone, made once for each calibration."""

import math
from functools import cache
from typing import Any

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu.fft import FftPlan, plan_fft
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import (
    INTERPOLATION_TAPS,
    PART_PIXELS,
    Interpolation,
    Layout,
    PanelTables,
    cells,
)
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS, sample_order
from slmserver.optics import CalibratedOptics

#: The highest frequency that interpolation passes, in turns a sample. Its error there is 4e-4.
HIGHEST_TILT = 0.26
_TILTS = HIGHEST_TILT * np.cos(np.linspace(0, np.pi, 33))  # denser at the edges, for an even error
_BEST_EMPHASIS = np.polyval([189.0, 36.6, 8.3, 1.0], _TILTS**2)  # found by a search

_SAMPLES = (64, 128, 192, 256, 384, 512, 640, 768, 1024, 1280, 1536, 2048, 3072, 4096)
_MOST_SAMPLES = 0.65  # for each pixel; with more, interpolation costs more than it saves
_NO_INTERPOLATION = Interpolation(
    cells=np.empty(0, np.int32),
    gain=np.empty(0, np.float32),
    starts=np.empty(0, np.int32),
    taps=np.empty(0, np.float32),
    part_gaps=0,
)


def _interpolation_taps(fractions: Floats) -> Floats:
    """Fit the taps by least squares, for pixels at these fractions of their gaps."""
    distances = np.arange(INTERPOLATION_TAPS) - 1
    have = _BEST_EMPHASIS[:, None] * np.exp(2j * np.pi * np.outer(_TILTS, distances))
    want = np.exp(2j * np.pi * np.outer(_TILTS, fractions))
    return np.einsum("ij,jk->ki", np.linalg.pinv(have), want).real


def _emphasis() -> Floats:
    fractions = (np.arange(64) + 0.5) / 64
    distances = np.arange(INTERPOLATION_TAPS) - 1 - fractions[:, None]
    passed = np.cos(2 * np.pi * _TILTS[:, None, None] * distances) * _interpolation_taps(fractions)
    return np.polyfit(_TILTS**2, 1 / passed.sum(axis=2).mean(axis=1), 5)


#: The pre-emphasis that makes up for the interpolation's loss at high frequencies. It multiplies
#: each trap, and is a polynomial in the trap's frequency squared.
EMPHASIS = _emphasis()


def make_panel(optics: CalibratedOptics) -> PanelTables:
    """Tabulate the beam, the correction and the greys' phases, block by block."""
    y, below = optics.axes[1], -optics.height % LANES

    def in_blocks(values: Floats, padding: int) -> Any:
        blocks = np.pad(values, ((0, below), (0, padding))).reshape(
            (len(values) + below) // LANES, LANES, -1
        )
        table = cells(blocks.size // (2 * LANES) + 1)[: blocks.size].reshape(len(blocks), -1)
        table.reshape(len(blocks), -1, LANES)[:] = blocks.transpose(0, 2, 1)
        return table

    beam, added, response = optics.beam_map, optics.added_waves, optics.response
    waves = (response.waves - np.rint(response.waves)).astype(np.float32)
    if response.tabulated:
        waves[waves == 0] = 1e-9  # or the grey would make it a denormal, which is slow
        waves = (waves.view(np.uint32) & 0xFFFFFF00 | np.arange(256, dtype=np.uint32)).view("f4")
    along_y, ramp = y.beam[:, None], optics.ramp
    return PanelTables(
        width=int(optics.width),
        first_row=float(y.pixels[0]),
        beam=in_blocks(along_y, 0) if beam is None else in_blocks(beam, 1),
        beam_stride=int(beam is not None),
        correction_waves=in_blocks(0 * along_y, 0) if added is None else in_blocks(added, 1),
        correction_stride=int(added is not None),
        levels=float(response.levels),
        tabulated=bool(response.tabulated),
        grey_waves=waves,
        level_waves=waves[response.greys],
        ramp_waves=waves[ramp.greys],
        greys=response.greys,
        ramp_greys=ramp.greys,
        ramp_levels=ramp.levels,
        ramp_per_wave=ramp.per_wave,
        ramp_origin_waves=ramp.origin_waves,
        ramp_top=float(ramp.top),
        ramp_low=ramp.centres[0],
        ramp_high=ramp.centres[1],
    )


def segmented_layout(optics: CalibratedOptics, segment_pixels: int) -> Layout:
    """Make a layout with a sample for every pixel. A segment may be as long as the whole row."""
    fft, left = plan_fft(segment_pixels), optics.axes[0].pixels[0]
    samples, count = samples_of(fft), fft.length // LEAF * len(LEAF_OUTPUTS)
    segments = math.ceil(optics.width / count)
    centres = count * np.arange(segments) + count // 2 - (segments * count // 2 - optics.width // 2)
    pixel_columns = (centres[:, None] + samples).ravel()
    gain = np.tile(1 / footprints.window(samples / fft.length), segments)
    return Layout(
        fft, 1.0, centres + left, *_pixel_tables(optics, pixel_columns, gain), _NO_INTERPOLATION
    )


def interpolated_layouts(optics: CalibratedOptics) -> list[Layout]:
    """Make the layouts with fewer samples than pixels, for ever wider ranges of x."""
    width = optics.width
    pixel_columns = np.arange(width + -width % len(LEAF_OUTPUTS))
    tables = _pixel_tables(optics, pixel_columns, np.ones(len(pixel_columns)))
    return [
        Layout(
            fft,
            spacing,
            np.array([(len(pixel_columns) - width + spacing) / 2]),
            *tables,
            interpolation,
        )
        for count in _SAMPLES
        if count <= _MOST_SAMPLES * width and len(pixel_columns) / count < PART_PIXELS / 4
        for fft, spacing, interpolation in [_interpolation(count, len(pixel_columns))]
    ]


def samples_of(fft: FftPlan) -> Integers:
    """Return the signed number of each sample, in the order in which the FFT leaves them."""
    return sample_order(fft.passes[:, 0].tolist(), LEAF_OUTPUTS)


def _pixel_tables(
    optics: CalibratedOptics, pixel_columns: Integers, gain: Floats
) -> tuple[Any, Any, Any]:
    x, lit = optics.axes[0], (pixel_columns >= 0) & (pixel_columns < optics.width)
    gain = gain * lit * (x.beam[pixel_columns * lit] if optics.beam_map is None else 1)
    on_panel = np.where(lit, pixel_columns, optics.width).astype(np.int32)
    return on_panel, pixel_columns + x.pixels[0], gain.astype(np.float32)


@cache
def _interpolation(least_samples: int, pixels: int) -> tuple[FftPlan, float, Interpolation]:
    """Return the FFT, the spacing of its samples in pixels, and the interpolation's tables.

    Gap k is between samples k + 1 and k + 2, and the gaps just cover the pixels.
    """
    fft = plan_fft(least_samples)
    samples = samples_of(fft)
    gaps = len(samples) - (INTERPOLATION_TAPS - 1)
    gap, fraction = np.divmod((np.arange(pixels) + 0.5) * gaps / pixels, 1)

    leaves, outputs = np.divmod(np.argsort(samples), len(LEAF_OUTPUTS))
    interpolation = Interpolation(
        cells=(LEAF * leaves + np.array(LEAF_OUTPUTS)[outputs]).astype(np.int32),
        gain=(1 / footprints.window(samples / fft.length)).astype(np.float32),
        starts=np.searchsorted(gap, np.arange(gaps + 1)).astype(np.int32),
        taps=_interpolation_taps(fraction).astype(np.float32).ravel(),
        part_gaps=int((PART_PIXELS - 1) * gaps / pixels),
    )
    return fft, pixels / gaps, interpolation
