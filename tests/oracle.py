"""The optics as a direct sum, written from the paper's equations and sharing no product code."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr


def _beam_and_delta(optics, count, center_mm, lateral_um, z_um):
    u = (np.arange(count) - (count - 1) / 2) * optics.pitch_um
    radius = np.inf if optics.beam_radius_mm is None else 1e3 * optics.beam_radius_mm
    beam = np.exp(-((u - 1e3 * center_mm) ** 2) / radius**2)
    wavelength, f = optics.wavelength_nm * 1e-3, optics.focal_length_mm * 1e3
    delta = -np.pi * (z_um[:, None] * u**2 / f + 2 * lateral_um[:, None] * u) / (wavelength * f)
    return beam / beam.sum(), delta - np.average(delta, axis=1, weights=beam)[:, None]


class Light:
    def __init__(self, optics, positions_um, real=np.float64):
        x, y, z = np.pad(np.array(positions_um, float), [(0, 0), (0, 1)]).T[:3]
        # Traps that share an x and a z, to 1e-12 um, share that factor; and likewise along y.
        (x, self.column), (y, self.row) = (
            np.unique((lateral + 1j * z).round(12), return_inverse=True) for lateral in (x, y)
        )
        center_x, center_y = optics.beam_center_mm
        beam_x, delta_x = _beam_and_delta(optics, optics.width, center_x, x.real, x.imag)
        beam_y, delta_y = _beam_and_delta(optics, optics.height, center_y, y.real, y.imag)
        self.real, self.beam = real, np.outer(beam_y, beam_x).astype(real)
        self.x, self.y = self._exp_i(delta_x), self._exp_i(delta_y)

    def _exp_i(self, angle):
        angle = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))).astype(self.real)
        return np.cos(angle) + 1j * np.sin(angle)

    def field(self, phase_rad):
        by_row = self.y @ (self.beam * self._exp_i(phase_rad))
        return np.sum(by_row[self.row] * self.x[self.column], axis=1)

    def phase(self, drive):
        return np.angle((self.y[self.row].conj().T * drive) @ self.x[self.column].conj())


def mask_field(optics, mask, positions_um, real=np.float64):
    return Light(optics, positions_um, real).field(mask * (2 * np.pi / 256))


def uniformity(field, amplitudes=1.0):
    depth = np.abs(field / amplitudes) ** 2
    return 1 - (depth.max() - depth.min()) / (depth.max() + depth.min())


def lowest_intensity(before, after):
    """By sampling the refresh, where the product solves for the minimum."""
    a = np.linspace(0, 1, 201)[:, None]
    return np.min(np.abs(a * before + (1 - a) * after) ** 2, axis=0)


def phase_steps(before, after):
    return np.angle(after / before)


def scattered(count, seed=0, reach_um=(80, 80, 0)):
    """Traps on distinct sites of a 5 um lattice, each moved off its site a little."""
    rng = np.random.default_rng(seed)
    sites = np.array(np.divmod(rng.choice(32**2, count, replace=False), 32)).T - 15.5
    lateral = (sites + rng.uniform(-0.2, 0.2, sites.shape)) / 16 * reach_um[:2]
    return np.column_stack([lateral, rng.uniform(-1, 1, count) * reach_um[2]])


def grid(columns, rows, spacing_um=5.0):
    return np.array(
        [
            (3 + x, 7 + y, 0.0)
            for y in spacing_um * (np.arange(rows) - rows / 2)
            for x in spacing_um * (np.arange(columns) - columns / 2)
        ]
    )


class MappedLight:
    """The same sum for any beam, as one matrix. For small panels."""

    def __init__(self, optics, beam, positions_um):
        v, u = np.meshgrid(
            *((np.arange(n) - (n - 1) / 2) * optics.pitch_um for n in beam.shape), indexing="ij"
        )
        x, y, z = np.array(positions_um, float).T[:, :, None, None]
        wavelength, f = optics.wavelength_nm * 1e-3, optics.focal_length_mm * 1e3
        delta = -np.pi * (z * (u**2 + v**2) / f + 2 * (x * u + y * v)) / (wavelength * f)
        self.beam = beam / beam.sum()
        self.matrix = np.exp(1j * (delta - np.sum(delta * self.beam, (1, 2), keepdims=True)))

    def field(self, phase_rad):
        return np.sum(self.matrix * self.beam * np.exp(1j * phase_rad), axis=(1, 2))


def real_field(optics, phase_rad, positions_um, fill_factor, crosstalk_px=0.0, cuts=6):
    """Square pixels, each cut into cuts x cuts even tiles, under a phase that a Gaussian blurs."""
    x, y, z = np.pad(np.array(positions_um, float), [(0, 0), (0, 1)]).T[:3]
    scale = optics.pitch_um / (optics.wavelength_nm * optics.focal_length_mm)
    tile = np.sqrt(fill_factor) / cuts
    blurs, sums = [], []
    for count, center_mm, lateral in zip(
        (optics.width, optics.height), optics.beam_center_mm, (x, y), strict=True
    ):
        beam, delta = _beam_and_delta(optics, count, center_mm, lateral, z)
        within = tile * (np.arange(cuts) - (cuts - 1) / 2)
        edges = np.r_[-np.inf, np.arange(count - 1) + 0.5, np.inf]
        tiles = (np.arange(count)[:, None] + within).reshape(-1, 1)
        shares = np.diff(ndtr((edges - tiles) / max(crosstalk_px, 1e-9)))
        blurs.append(csr_array(np.where(shares > 1e-7, shares, 0).astype(np.float32)))
        tilts = scale * lateral[:, None]
        over_tiles = tile * np.sinc(tile * tilts) * np.exp(-2j * np.pi * tilts * within)
        terms = (beam * np.exp(1j * delta))[:, :, None] * over_tiles[:, None]
        sums.append(terms.reshape(len(x), -1).astype(np.complex64))
    phase = blurs[1] @ (blurs[0] @ np.asarray(phase_rad, np.float32).T).T
    rows, row = np.unique((y + 1j * z).round(9), return_index=True, return_inverse=True)[1:]
    down = sums[1][rows]
    return np.sum((down @ np.cos(phase) + 1j * (down @ np.sin(phase)))[row] * sums[0], axis=1)
