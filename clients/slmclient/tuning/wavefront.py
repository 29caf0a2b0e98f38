"""From a fitted pupil to smooth maps of the panel's size."""

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import spsolve

from slmclient.tuning.camera import Array

_STIFFNESS = 2e-3  # against the brightest light's weight: where it is dimmer, the map is smoothed


def unwrapped_waves(pupil: Array) -> Array:
    """The smooth phase whose steps best match the pupil's, where there is light."""
    count = len(pupil)
    same, step = sparse.identity(count), sparse.csr_array(np.diff(np.eye(count), axis=0))
    steps = sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)])
    bend = sparse.csr_array(np.diff(np.eye(count), 3, axis=0))
    bends = sparse.vstack([sparse.kron(same, bend), sparse.kron(bend, same)])
    products = np.append(pupil[:, 1:] * pupil[:, :-1].conj(), pupil[1:] * pupil[:-1].conj())
    weights = (np.abs(products) / np.percentile(np.abs(products), 99)).astype(float)
    weights *= weights / (weights + 0.02)  # noise alone must not steer it
    pulled = steps.T @ sparse.diags(weights + 1e-6)
    system = pulled @ steps + _STIFFNESS * bends.T @ bends + 1e-12 * sparse.identity(count**2)
    phase_rad = spsolve(system.tocsc(), pulled @ np.angle(products))
    return phase_rad.reshape(count, count) / (2 * np.pi)


def best_plane(waves: Array, beam: Array) -> tuple[Array, Array]:
    """The plane that is nearest under this beam, and its waves across the grid in x and y."""
    places = (np.arange(len(waves)) + 0.5) / len(waves)
    terms = np.stack([np.ones_like(waves), *np.meshgrid(places, places)], axis=-1)
    roots = np.sqrt(beam).ravel()
    found = np.linalg.lstsq(terms.reshape(-1, 3) * roots[:, None], waves.ravel() * roots)[0]
    return terms @ found, found[1:]


def strehl_ratio(pupil: Array) -> float:
    """A spot's peak over that of the same beam with a flat wavefront."""
    places, cells = np.arange(len(pupil)) / len(pupil), np.linspace(-8, 8, 641)
    lens = np.exp(-2j * np.pi * np.outer(cells, places)).astype(np.complex64)
    return float((np.abs(lens @ pupil @ lens.T).max() / np.abs(pupil).sum()) ** 2)


def resampled(values: Array, shape: tuple[int, int]) -> Array:
    """On another grid over the same area."""
    for axis, count in enumerate(shape):
        old, new = ((np.arange(n) + 0.5) / n for n in (values.shape[axis], count))
        values = make_interp_spline(old, values, axis=axis)(new)
    return values.astype(np.float32)
