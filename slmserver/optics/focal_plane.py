"""A picture of the light in one plane.

It is computed a few lines at a time, on one core and with a checkpoint before each strip, so that
its caller can hold it up within a few milliseconds.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import correlate1d

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.interruption import checkpoint
from slmserver.optics.calibrated_optics import CalibratedOptics
from slmserver.optics.phasors import phasors

_SIDE = 1024  # pixels of a picture of the whole field; a close-up has half as many
_POINTS = 4  # along each side of a pixel with crosstalk
_STRIP_LINES = 16


class _Transform(NamedTuple):
    """The Fourier sum along one axis of the panel, but for a phase that no intensity shows."""

    tilts: Floats  # at which it is sampled, in turns a pixel
    of_lines: Callable[[Complexes], Complexes]  # sums each row of an array


class _Point(NamedTuple):
    """A place across a pixel, at which its light is sampled."""

    shares: Floats | None  # of the phase there, for the nearest pixels; None with no crosstalk
    factors: Complexes  # its weight in the sum, at each tilt


def focal_plane(
    optics: CalibratedOptics, mask: Mask, z_um: float, window_um: list[float] | None = None
) -> tuple[Floats, list[float]]:
    """The intensity in a window or the whole field, and its left, right, top and bottom edges.

    The light is sampled at least twice a spot width, and each pixel is its brightest sample, so
    that no spot falls between pixels.
    """
    offset_um, field_um = optics.offset_um[:2, None], optics.field_of_view_um
    if window_um is None:
        pooled = -(-2 * max(optics.shape) // _SIDE)
        along_x = along_y = _whole_field(pooled * _SIDE)
        edges_um = (np.array([-0.5, 0.5]) - 0.5 / (pooled * _SIDE)) * field_um
        window_um = (edges_um - offset_um).ravel().tolist()
    else:
        edges, side = (np.reshape(window_um, (2, 2)) + offset_um) / field_um, _SIDE // 2
        pooled = int(np.ceil(2 * max(optics.shape) * np.diff(edges).max() / side))
        along_x = _close_up(optics.width, edges[0], pooled * side)
        along_y = _close_up(optics.height, edges[1], pooled * side)
    halfway = [
        (_summed_along_x(optics, mask, z_um, point, along_x), point.factors)
        for point in _points(optics, along_y)
    ]
    image = np.empty((len(along_y.tilts) // pooled, len(along_x.tilts) // pooled), np.float32)
    for columns in _strips(image.shape[1]):
        samples = slice(columns.start * pooled, columns.stop * pooled)
        field = sum(along_y.of_lines(light[:, samples].T) * factors for light, factors in halfway)
        intensity = np.abs(field) ** 2
        brightest = intensity.reshape(-1, pooled, intensity.shape[1]).max(axis=1)
        image[:, columns] = np.max([brightest[:, k::pooled] for k in range(pooled)], axis=0).T
    return image, window_um


def _whole_field(samples: int) -> _Transform:
    return _Transform(
        scipy.fft.fftshift(scipy.fft.fftfreq(samples)),
        lambda lines: scipy.fft.fftshift(scipy.fft.fft(lines, samples), axes=1),
    )


def _close_up(pixels: int, edges: Floats, samples: int) -> _Transform:
    """Sample between two tilts with Bluestein's chirp-z transform.

    It uses n k = (n^2 + k^2 - (k - n)^2) / 2 to make the sum a convolution. SciPy's own works in
    double precision only.
    """
    step = (edges[1] - edges[0]) / samples
    tilts = edges[0] + step * (np.arange(samples) + 0.5)
    pixel, lags = np.arange(pixels), np.arange(1 - pixels, samples)
    length = scipy.fft.next_fast_len(len(lags))
    chirp = _turned(-tilts[0] * pixel - step * pixel**2 / 2)
    kernel = scipy.fft.fft(_turned(step * lags**2 / 2), length)

    def of_lines(lines: Complexes) -> Complexes:
        convolved = scipy.fft.ifft(scipy.fft.fft(lines * chirp, length) * kernel)
        return convolved[:, pixels - 1 : len(lags)]

    return _Transform(tilts, of_lines)


def _points(optics: CalibratedOptics, transform: _Transform) -> list[_Point]:
    pixels, tilts = optics.pixels, transform.tilts
    if pixels is None or not pixels.crosstalk_px:
        envelope = np.ones(len(tilts)) if pixels is None else pixels.along_a_side(tilts)
        return [_Point(None, envelope.astype(np.complex64))]
    return [
        _Point(pixels.shares(offset), float(weight) * _turned(-offset * tilts))
        for offset, weight in zip(*pixels.points(_POINTS), strict=True)
    ]


def _summed_along_x(
    optics: CalibratedOptics, mask: Mask, z_um: float, in_y: _Point, along_x: _Transform
) -> Complexes:
    """Transform each row of the panel, with its pixels sampled at this height within them."""
    curvature = optics.gratings(np.array([[0.0, 0.0, z_um]])).curvature[0]
    lens_x, lens_y = (_turned(-curvature * axis.pixels**2) for axis in optics.axes)
    grey_rad = (2 * np.pi * optics.response.waves).astype(np.float32)
    phase_rad = np.empty(optics.shape, np.float32)
    for columns in _strips(optics.width):
        phase_rad[:, columns] = _blurred(grey_rad[mask[:, columns]], in_y, axis=0)

    points = _points(optics, along_x)
    summed = np.zeros((optics.height, len(along_x.tilts)), np.complex64)
    for rows in _strips(optics.height):
        incident = optics.beam[rows] * lens_x * lens_y[rows, None]
        if optics.added_waves is not None:
            incident *= phasors(-2 * np.pi * optics.added_waves[rows])
        for in_x in points:
            light = incident * phasors(_blurred(phase_rad[rows], in_x, axis=1))
            summed[rows] += along_x.of_lines(light) * in_x.factors
    return summed


def _blurred(phase_rad: Floats, point: _Point, axis: int) -> Floats:
    if point.shares is None:
        return phase_rad
    return correlate1d(phase_rad, point.shares, axis, mode="nearest")


def _strips(lines: int) -> Iterator[slice]:
    for first in range(0, lines, _STRIP_LINES):
        checkpoint()
        yield slice(first, first + _STRIP_LINES)


def _turned(turns: Floats) -> Complexes:
    """Whole turns are dropped first, since single precision has no room for them."""
    return phasors(2 * np.pi * (turns % 1))
