"""The light on the panel, from images of speckle.

A probe is a random phase that spreads the light over a small window of the focal plane. Its image
is |FT(pupil x probe)|^2, and the complex pupil is fitted to many such images. A wrong grey scale,
crosstalk and unmodulated light send their errors to other orders, outside the window. That is
small, so the fit needs only a coarse grid, whatever the panel's size.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from slmclient.tuning.bench import Bench, phase_waves
from slmclient.tuning.camera import Array, CameraMap
from slmclient.tuning.window import Patches, Window

_FILLED = 0.85  # of the window, by a probe
_FLOOR = 0.02  # of the mean intensity, under the roots that even out the shot noise


class Fit(NamedTuple):
    pupil: Array  # complex, on a square grid that spans the panel
    camera_map: CameraMap
    explained: float  # the share of the images' variance
    measured: Array  # the first image, and what the fit makes of it
    modelled: Array


def make_probe(bench: Bench, window: Window) -> tuple[Array, Array]:
    """Its phase in waves with the grating that aims it, and its field on the fit's grid."""
    reach = _FILLED * window.half_cells
    cells = np.linspace(-reach, reach, round(2.5 * reach))
    down, across = (
        np.exp(2j * np.pi * np.outer(pixels, cells) / len(pixels)).astype(np.complex64)
        for pixels in (bench.rows, bench.columns)
    )
    spectrum = np.exp(2j * np.pi * bench.random.random((len(cells),) * 2)).astype(np.complex64)
    field = down @ spectrum @ across.T
    field /= np.abs(field) + 1e-20
    coarse = field
    for _ in range(2):
        coarse = fft.dct(coarse, norm="forward")[:, : window.samples].T
    grating = window.centre[0] * bench.columns + window.centre[1] * bench.rows[:, None]
    return phase_waves(field) + grating.astype(np.float32), fft.idctn(coarse, norm="forward")


def fit_pupil(
    bench: Bench,
    window: Window,
    camera_map: CameraMap,
    probes: list[Array],
    images: list[Array],
    beam: Array | None,
) -> Fit:
    """`beam` is the amplitude from an earlier fit, whose phase these images had corrected."""
    model = _Model(window, probes, beam)
    shifts = np.zeros((len(images), 2))
    patches = Patches(bench, window, camera_map, images)
    modes = window.modes
    stages = [(modes // 3, 25), (modes * 2 // 3, 25)] * (beam is None) + [(modes, 15)] * 3
    trust = np.float32(1)
    for count, iterations in stages:
        measured, valid = patches.sample(camera_map, shifts)
        modelled = model.fit(measured, valid * trust, count, iterations)
        # What a small move or blur of the images would explain, by linear regression.
        errors = (measured - modelled) / np.sqrt(modelled.clip(0) + 0.3)
        trust = 1 / (1 + (errors / (6 * np.median(np.abs(errors)) + 1e-9)) ** 2)
        weights = valid * trust / (modelled.clip(0) + 0.3)
        moves, stretch, blur, background = _nuisances(window, measured, modelled, weights)
        shifts += moves - moves.mean(axis=0)  # a common shift is a tilt of the pupil
        matrix = camera_map.matrix @ (np.eye(2) + stretch * bench.size / bench.size[:, None])
        camera_map = CameraMap(matrix, camera_map.to_pixels(window.centre) - matrix @ window.centre)
        if count == modes:  # before that, the misfit would pass for a blur
            model.blur_cells2 = float(np.clip(model.blur_cells2 + blur, 0, 1))
            model.background += background
    spread = np.sum(valid * (measured - np.average(measured, weights=valid)) ** 2)
    explained = 1 - np.sum(valid * (measured - modelled) ** 2) / (spread + 1e-9)
    return Fit(model.pupil, camera_map, float(explained), measured[0], modelled[0])


class _Model:
    """The pupil is a sum of cosines. Every transform is a product of small matrices."""

    def __init__(self, window: Window, probes: list[Array], beam: Array | None) -> None:
        places = (np.arange(window.samples) + 0.5) / window.samples - 0.5
        self._probes = np.array(probes, np.complex64)
        self._lens = np.exp(-2j * np.pi * np.outer(window.cells, places)).astype(np.complex64)
        self._lens *= (2 * window.half_cells / window.samples) ** 0.5  # for intensities near one
        if beam is None:
            beam = np.exp(-4 * (places**2 + places[:, None] ** 2))
        self.pupil = (beam / np.linalg.norm(beam)).astype(np.complex64)
        self._cells = window.cells
        self.blur_cells2, self.background = 0.04, 0.0  # the camera's blur is a variance

    def fit(self, measured: Array, weights: Array, modes: int, iterations: int) -> Array:
        """Improve the pupil's lowest modes. Returns the images that it gives."""
        lens, probes, shape = self._lens, self._probes, self.pupil.shape
        back, count = lens.conj(), len(self._cells)
        # Diffusion for half the variance, which is exact also for a blur finer than the grid.
        decay = np.exp(-2 * self.blur_cells2 * (np.pi * np.arange(count) / count) ** 2)
        blur = fft.idct(decay * fft.dct(np.eye(count))).astype(np.float32)
        roots = np.sqrt((measured - np.float32(self.background)).clip(-_FLOOR) + _FLOOR)
        weights = weights.astype(np.float32)
        modelled = measured

        def misfit(values: Array) -> tuple[float, Array]:
            nonlocal modelled
            cosines = values.view(complex).reshape(modes, modes).astype(np.complex64)
            self.pupil = fft.idctn(cosines, s=shape, norm="ortho")
            fields = lens @ (self.pupil * probes) @ lens.T
            light = blur @ (fields.real**2 + fields.imag**2) @ blur
            model = np.sqrt(light.clip(0) + _FLOOR)
            # Each image has its own scale, since the laser's power drifts.
            weighted = weights * model
            scales = _dot(weighted, roots) / (_dot(weighted, model) + 1e-20)
            errors = scales * model - roots
            pull = weights * errors
            modelled = (scales * model) ** 2 - _FLOOR
            fields *= blur @ (pull * scales / model) @ blur
            slope = (back.T @ fields @ back * probes.conj()).sum(axis=0)
            slope = 2 * fft.dctn(slope, norm="ortho")[:modes, :modes].astype(complex)
            return float(_dot(pull, errors).sum(dtype=float)), slope.ravel().view(float)

        start = fft.dctn(self.pupil, norm="ortho")[:modes, :modes].astype(complex).ravel()
        options: Any = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-4}
        minimize(misfit, start.view(float), jac=True, method="L-BFGS-B", options=options)
        return modelled.clip(0) + np.float32(self.background)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("kij,kij->k", a, b)[:, None, None]


def _nuisances(
    window: Window, measured: Array, modelled: Array, weights: Array
) -> tuple[Array, Array, float, float]:
    """Each image's shift in cells, the 2 x 2 stretch of all, more blur, and more background."""
    count, cells = len(window.cells), window.cells.astype(np.float32)
    gaps = np.subtract.outer(np.arange(count), np.arange(count))
    # The derivative of a band-limited function, tapered; a plain difference is too small by half.
    derive = 2 * (-1.0) ** gaps * np.exp(-((gaps / 5) ** 2)) / np.where(gaps, gaps, np.inf)
    derive = derive.astype(np.float32)
    dx, dy = modelled @ derive.T, derive @ modelled
    weights, left = weights.copy(), measured - modelled
    weights[:, :4] = weights[:, -4:] = weights[:, :, :4] = weights[:, :, -4:] = 0
    moves = np.hstack([-_dot(weights * d, left) / (_dot(weights * d, d) + 1e-9) for d in (dx, dy)])
    terms = [-d * along for d in (dx, dy) for along in (cells, cells[:, None])]
    terms += [(dx @ derive.T + derive @ dy) / 2, np.ones_like(dx)]
    design = np.reshape(terms, (len(terms), -1))
    weighted = design * weights.ravel()
    found = np.linalg.lstsq((weighted @ design.T).astype(float), weighted @ left.ravel())[0]
    return moves[..., 0], found[:4].reshape(2, 2), float(found[4]), float(found[5])
