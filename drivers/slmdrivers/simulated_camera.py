"""A camera in the focal plane of the simulated SLM."""

import math
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator
from scipy import fft
from scipy.ndimage import map_coordinates

from slmdrivers._light import Strip, beam_of, pixel_fields
from slmdrivers.base import DriverOptions
from slmdrivers.simulated import SimulatedSLM

_SAMPLES = 3  # for each turn of the finest fringe that the panel can make
_MARGIN = 12


class CameraOptions(DriverOptions):
    """The keywords of a SimulatedCamera.

    `pixel_um` is by default a third of a uniform beam's spot width, and `center_um` is measured
    from the zeroth order. An exposure out of range raises an error, unless `out_of_range` is
    "clip", which quietly takes the nearest, or "report", which does so too and always returns a
    tuple of the image and the exposure. A lost image raises TimeoutError, or is None if `lost_as`
    is "none". `lag_images` is how many images the buffer is behind. After `frozen_after_images`
    the camera goes on seeing the same mask, with fresh noise.
    """

    width: int = Field(default=400, ge=8, le=8192)
    height: int = Field(default=300, ge=8, le=8192)
    pixel_um: float | None = Field(default=None, gt=0)  # as seen in the focal plane
    center_um: Annotated[tuple[float, float], Field(strict=False)] = (0.0, 0.0)
    angle_deg: float = 0.0
    mirrored: bool = False
    bits: int = Field(default=12, ge=8, le=16)
    black_counts: float = Field(default=64.0, ge=0)
    read_noise_counts: float = Field(default=3.0, ge=0)
    full_well_electrons: float = Field(default=10_000.0, gt=0)
    electrons_per_s: float = Field(default=1e11, ge=0)  # from all of the light
    power_noise: float = Field(default=0.0, ge=0, le=0.3)  # rms, from image to image
    seed: int = Field(default=0, ge=0)
    min_exposure_s: float = Field(default=0.0, ge=0)
    max_exposure_s: float | None = Field(default=None, gt=0)
    out_of_range: Literal["raise", "clip", "report"] = "raise"
    lost_share: float = Field(default=0.0, ge=0, le=1)
    lost_as: Literal["timeout", "none"] = "timeout"
    lag_images: int = Field(default=0, ge=0, le=100)
    frozen_after_images: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _check_exposures(self) -> Self:
        if self.min_exposure_s > (self.max_exposure_s or math.inf):
            raise ValueError("min_exposure_s is longer than max_exposure_s")
        return self


class SimulatedCamera:
    """Call it with an exposure in seconds for an image of the newest mask, once that has settled.

    The keywords are those of CameraOptions. `greys` stands in for the SLM's own masks.
    """

    def __init__(
        self, slm: SimulatedSLM, greys: Callable[[], NDArray[Any]] | None = None, **options: Any
    ) -> None:
        self.options = options_ = CameraOptions(**options)
        self.full_scale = 2**options_.bits - 1
        self._slm, self._greys = slm, greys or slm.grey_levels
        self._random = np.random.default_rng(options_.seed)
        self._losses = np.random.default_rng([options_.seed, 1])
        self._buffer: deque[NDArray[np.uint16]] = deque(maxlen=options_.lag_images + 1)
        self._images = 0
        self._last: tuple[NDArray[Any], NDArray[Any]] | None = None
        setup = slm.setup
        self._field_um = setup.wavelength_nm * setup.focal_length_mm / setup.pitch_um
        pixel_um = options_.pixel_um or self._field_um / max(setup.width, setup.height) / 3
        cos, sin = (f(math.radians(options_.angle_deg)) for f in (math.cos, math.sin))
        mirror = -1 if options_.mirrored else 1
        self._steps_um = pixel_um * np.array([[mirror * cos, mirror * sin], [-sin, cos]])
        self._middle_px = np.array([options_.width - 1, options_.height - 1]) / 2

    def __call__(self, exposure_s: float) -> Any:
        """Give an image, with its exposure if `out_of_range` is "report", or else lose it."""
        if not 0 <= exposure_s < math.inf:
            raise ValueError(f"an exposure is 0 or more seconds, not {exposure_s}")
        options = self.options
        shortest_s, longest_s = options.min_exposure_s, options.max_exposure_s or math.inf
        taken_s = min(max(exposure_s, shortest_s), longest_s)
        if taken_s != exposure_s and options.out_of_range == "raise":
            raise ValueError(
                f"an exposure is from {shortest_s:g} to {longest_s:g} s, not {exposure_s:g}"
            )
        if self._losses.random() < options.lost_share:
            if options.lost_as == "none":
                return None
            raise TimeoutError("the frame was lost")
        self._buffer.append(self._expose(taken_s))
        image = self._buffer[0].copy()
        return (image, taken_s) if options.out_of_range == "report" else image

    def to_um(self, positions_px: ArrayLike) -> NDArray[np.float64]:
        """Where columns and rows truly are, from the zeroth order."""
        return (
            np.asarray(positions_px) - self._middle_px
        ) @ self._steps_um + self.options.center_um

    def _expose(self, exposure_s: float) -> NDArray[np.uint16]:
        options, random = self.options, self._random
        if self._last is None or self._images < (options.frozen_after_images or math.inf):
            greys = np.asarray(self._greys(), float)
            if greys.shape != (shape := (self._slm.setup.height, self._slm.setup.width)):
                raise ValueError(f"the mask's shape is {greys.shape}, but the panel's is {shape}")
            if self._last is None or not np.array_equal(greys, self._last[0]):
                self._last = greys, self._shares(greys)
        self._images += 1
        power = options.electrons_per_s * math.exp(random.normal(0, options.power_noise))
        mean = np.minimum(self._last[1] * (power * exposure_s), 2 * options.full_well_electrons)
        counts = random.poisson(mean) * (self.full_scale / options.full_well_electrons)
        counts += random.normal(options.black_counts, options.read_noise_counts, counts.shape)
        return np.rint(counts).clip(0, self.full_scale).astype(np.uint16)

    def _shares(self, greys: NDArray[Any]) -> NDArray[Any]:
        """Of the light, in each of the camera's pixels."""
        (down, across), places, blur = self._grid
        field = np.zeros((len(down.kept), len(across.kept)), np.complex64)
        for row, parts in pixel_fields(self._slm._truth, greys):
            rows: Any = sum(across.transform(light, column) for column, light in parts)
            field += down.transform(rows.T, row).T
        shares = fft.irfft2(fft.rfft2(np.abs(field).astype(float) ** 2) * blur, field.shape)
        return map_coordinates(shares, places, prefilter=False).clip(0)

    @cached_property
    def _grid(self) -> tuple[list["_Axis"], NDArray[Any], NDArray[Any]]:
        """The fine grid's axes, the pixels' places on it, and a filter from intensity to share."""
        options, setup = self.options, self._slm.setup
        pixels = np.stack(np.meshgrid(np.arange(options.width), np.arange(options.height)), axis=-1)
        places = np.moveaxis(self.to_um(pixels) / self._field_um, -1, 0)[::-1]
        axes = []
        for along, count in zip(places, (setup.height, setup.width), strict=True):
            size = fft.next_fast_len(round(_SAMPLES * count), real=True)
            first = math.floor(size * along.min()) - _MARGIN
            length = fft.next_fast_len(math.ceil(size * along.max()) + _MARGIN - first, real=True)
            axes.append(_Axis(size, first + np.arange(length)))
            along[:] = size * along - first
        down, across = axes
        ky, kx = fft.fftfreq(len(down.kept))[:, None], fft.rfftfreq(len(across.kept))
        power = np.sum(beam_of(self._slm._truth) ** 2)
        blur = abs(np.linalg.det(self._steps_um)) / self._field_um**2 / power
        for x, y in self._steps_um / self._field_um:  # a pixel sums the light over its square
            blur = blur * np.sinc(kx * across.size * x + ky * down.size * y)
        # That leaves the coefficients of the cubic spline through the samples.
        return axes, places, blur * 9 / (2 + np.cos(2 * np.pi * kx)) / (2 + np.cos(2 * np.pi * ky))


class _Axis(NamedTuple):
    """An FFT, padded to `size`, of which only the part in view is kept."""

    size: int
    kept: NDArray[np.int64]

    def transform(self, light: NDArray[Any], strip: Strip) -> NDArray[Any]:
        field = fft.fft(light.astype(np.complex64, copy=False), self.size)
        factor = strip.factor(self.kept / self.size).astype(np.complex64)
        return field.take(self.kept % self.size, axis=1) * factor
