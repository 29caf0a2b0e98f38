"""The calibration of a camera's view of the traps, its file, and its use on one image."""

import io
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slmclient._files import Source
from slmclient.errors import ImageError
from slmclient.imaging.other_sites import with_other_sites

Array = NDArray[Any]

_VERSION = 2
_MAX_BYTES = 2**29
_SAME_PLACE_UM = 0.05
_MOST_UNUSABLE = 0.25  # of the sites' pixels


def _stored(axes: str, dtype: type, since: int = 1) -> dict[str, Any]:
    """Describe an array that the file has had `since` some version.

    Its axes are n sites, k pixels a site, b pixels and t terms of the background, m sites that
    were seen, h rows and w columns; 2 and 3 are as such.
    """
    return {"axes": axes, "dtype": dtype, "since": since}


def _none() -> Array:
    return np.empty((0, 2), np.float32)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Detector:
    """From `fit_detector` or `load`. Arrays are in the traps' order. Any thread may use it."""

    ids: Array = field(metadata=_stored("n", np.int64))
    positions_um: Array = field(metadata=_stored("n3", np.float64))
    sites_px: Array = field(metadata=_stored("n2", np.float64))  # column and row
    thresholds: Array = field(metadata=_stored("n", np.float32))  # as `signals` are
    atom_counts: Array = field(metadata=_stored("n", np.float32))
    fidelities: Array = field(metadata=_stored("n", np.float64))  # NaN unless seen both ways
    loading: Array = field(metadata=_stored("n", np.float64))  # the share of shots with an atom
    angle_deg: float = field(metadata=_stored("", np.float64))
    mirrored: bool = field(metadata=_stored("", np.bool_))
    atom_width_px: float = field(metadata=_stored("", np.float64))
    shape: Array = field(metadata=_stored("2", np.int64))  # of an image

    # signal = offset + weights . (pixels - means) - background_terms . the background's fit
    pixels: Array = field(metadata=_stored("nk", np.intp))  # into the flattened image
    means: Array = field(metadata=_stored("nk", np.float32))
    weights: Array = field(metadata=_stored("nk", np.float32))
    offsets: Array = field(metadata=_stored("n", np.float32))
    outlier_counts: float = field(metadata=_stored("", np.float64))  # off a pixel's mean
    background_pixels: Array = field(metadata=_stored("b", np.intp))
    background_means: Array = field(metadata=_stored("b", np.float32))
    background_fit: Array = field(metadata=_stored("tb", np.float32))
    background_terms: Array = field(metadata=_stored("nt", np.float32))

    # For traps at other places. In `dark_variances`, 0 marks a pixel that is not to be used.
    seen_um: Array = field(default_factory=_none, metadata=_stored("m2", np.float64, 2))
    seen_px: Array = field(default_factory=_none, metadata=_stored("m2", np.float64, 2))
    seen_counts: Array = field(default_factory=_none, metadata=_stored("m", np.float32, 2))
    is_mirror_known: bool = field(default=False, metadata=_stored("", np.bool_, 2))
    dark_image: Array = field(default_factory=_none, metadata=_stored("hw", np.float32, 2))
    dark_variances: Array = field(default_factory=_none, metadata=_stored("hw", np.float32, 2))

    warnings: tuple[str, ...] = ()  # of the fit, or of `select`; they are not saved

    def __repr__(self) -> str:
        return f"<Detector of {len(self.ids)} sites, fidelity {self.fidelity:.4f}>"

    @property
    def fidelity(self) -> float:
        """The sites' mean."""
        known = self.fidelities[np.isfinite(self.fidelities)]
        return float(known.mean()) if known.size else np.nan

    @property
    def estimated(self) -> NDArray[np.bool_]:
        """Whether each threshold comes from other sites, for want of a histogram of its own."""
        return np.isnan(self.fidelities)

    def in_view(self, places_px: Array) -> NDArray[np.bool_]:
        """Tell which columns and rows lie in the image. This one is internal."""
        inside = (places_px >= -0.5) & (places_px <= self.shape[::-1] - 0.5)
        return np.asarray(inside.all(axis=1))

    def occupied(self, image: ArrayLike) -> NDArray[np.bool_]:
        """Whether each trap holds an atom: what `Client.rearrange` takes."""
        return self.signals(image) > self.thresholds

    def signals(self, image: ArrayLike) -> NDArray[np.float32]:
        """Each site's counts over those of an empty trap."""
        signals, unusable = self.measure(image)
        if unusable > _MOST_UNUSABLE:
            raise ImageError(
                f"{unusable:.0%} of the sites' pixels are far from any counts in the calibration. "
                "Is the image saturated, or have the camera's settings changed?"
            )
        return signals

    def measure(self, image: ArrayLike) -> tuple[NDArray[np.float32], float]:
        """The signals, and the share of the pixels that were left out. This one is internal."""
        counts = np.asarray(image)
        if counts.shape != tuple(self.shape) or counts.dtype.kind not in "iuf":
            raise ImageError(
                f"the calibration is for counts of shape {tuple(self.shape.tolist())}, rows by "
                f"columns, and this is {counts.dtype} {counts.shape}"
            )
        around = _take(counts, self.background_pixels) - self.background_means
        level = np.nan_to_num(np.partition(around, len(around) // 2)[len(around) // 2])
        around[~(np.abs(around - level) < self.outlier_counts)] = level
        changes = _take(counts, self.pixels)
        changes -= self.means
        unusable = ~(np.abs(changes) < self.outlier_counts + abs(level) / 2)  # NaN too
        changes[unusable] = level
        signals = np.einsum("nk,nk->n", self.weights, changes) + self.offsets
        # einsum, since BLAS would wake threads that then spin on the solver's cores.
        fitted = np.einsum("tb,b->t", self.background_fit, around)
        signals -= np.einsum("nt,t->n", self.background_terms, fitted)
        return signals, np.count_nonzero(unusable) / unusable.size

    def select(self, positions_um: ArrayLike, ids: ArrayLike | None = None) -> Self:
        """Give a detector of the traps at these N x 2 or N x 3 positions, in their order.

        Those that were not calibrated get `estimated` thresholds, and `warnings` says so. Without
        `ids`, the calibrated ones keep theirs and the others get -1.
        """
        from scipy.spatial import KDTree

        wanted = np.atleast_2d(np.asarray(positions_um, float))
        if wanted.shape[1:] not in ((2,), (3,)) or not wanted.size or not np.isfinite(wanted).all():
            raise ImageError(f"positions_um must be N x 2 or N x 3 numbers, not {wanted.shape}")
        if ids is not None and np.shape(ids) != (len(wanted),):
            raise ImageError(f"the {len(wanted)} traps need one id each")
        sites = self.positions_um[:, : wanted.shape[1]]
        distances_um, rows = KDTree(sites).query(wanted, p=np.inf)
        is_new = np.asarray(distances_um) >= _SAME_PLACE_UM
        by_site = [name for name, spec in _STORED.items() if spec["axes"].startswith("n")]
        chosen = {name: getattr(self, name)[rows] for name in by_site}
        chosen["ids"] = np.where(is_new, -1, chosen["ids"]) if ids is None else np.array(ids, "i8")
        nearest = replace(self, **chosen, warnings=())
        if not is_new.any():
            return nearest
        in_3d = np.hstack([wanted, nearest.positions_um[:, wanted.shape[1] :]])
        return replace(nearest, **with_other_sites(nearest, in_3d, is_new))

    def save(self, path: str | PathLike[str]) -> None:
        """Write an .npz archive under this very name, replacing any file in one step."""
        partial = Path(f"{Path(path)}.partial")
        partial.write_bytes(self.to_bytes())
        partial.replace(path)

    def to_bytes(self) -> bytes:
        content = io.BytesIO()
        version = _VERSION if self.dark_image.size else 1  # one that was loaded as such
        arrays = {name: getattr(self, name) for name in _stored_in(version)}
        np.savez_compressed(content, detector_version=version, **arrays)
        return content.getvalue()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        with Source.open(path, _MAX_BYTES, ImageError) as source:
            return cls(**_checked(source.arrays() or {}))


_STORED = {each.name: each.metadata for each in fields(Detector) if each.metadata}


def _stored_in(version: int) -> dict[str, Any]:
    return {name: spec for name, spec in _STORED.items() if spec["since"] <= version}


def _take(image: Array, pixels: Array) -> NDArray[np.float32]:
    """`take` would first copy the whole of an image that is a crop or a flip of another."""
    values = image.take(pixels) if image.flags.c_contiguous else image.flat[pixels]
    return values.astype(np.float32)


def _checked(arrays: dict[str, Array]) -> dict[str, Any]:
    if "detector_version" not in arrays:
        raise ValueError("this is not a detector; `slmctl atoms calibrate` makes one")
    if (version := arrays["detector_version"].tolist()) not in range(1, _VERSION + 1):
        raise ValueError(
            f"its version is {version}, and this slmclient reads up to {_VERSION}; upgrade"
        )
    sizes, values = {"2": 2, "3": 3}, {}
    for name, spec in _stored_in(version).items():
        array, axes = arrays.get(name), spec["axes"]
        if (
            array is None
            or not np.can_cast(array.dtype, spec["dtype"], "same_kind")
            or array.ndim != len(axes)
            or array.shape != tuple(map(sizes.setdefault, axes, array.shape))
            or not (name == "fidelities" or np.isfinite(array).all())
        ):
            raise ValueError(f"it is damaged: {name} is missing or does not fit")
        values[name] = array.astype(spec["dtype"]) if axes else array.item()
    for name in ("pixels", "background_pixels"):
        if values[name].min() < 0 or values[name].max() >= values["shape"].prod():
            raise ValueError(f"it is damaged: {name} lie outside the image")
    if version > 1 and values["dark_image"].shape != tuple(values["shape"]):
        raise ValueError("it is damaged: dark_image is not of the image's size")
    return values
