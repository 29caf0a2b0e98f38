"""From a camera's pixels to micrometres in the focal plane."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats


class Camera(NamedTuple):
    matrix: Floats  # 2 x 3: (x, y) = matrix @ (column, row, 1)
    residual_um: float  # the worst of the fitted points

    def to_um(self, positions_px: Floats) -> Floats:
        return positions_px @ self.matrix[:, :2].T + self.matrix[:, 2]


def fit_camera(points: Floats) -> Camera:
    """The least-squares affine map through rows of column, row, x_um, y_um. Raises ValueError."""
    if points.ndim != 2 or points.shape[1] != 4 or len(points) < 3 or np.abs(points).max() > 1e9:
        raise ValueError("camera_points needs three or more rows of column, row, x_um and y_um")
    for pairs in np.split(points - points.mean(axis=0), 2, axis=1):
        long, short = np.linalg.svd(pairs, compute_uv=False)
        if short <= 1e-2 * long:
            raise ValueError("camera_points lie on one line, which does not fix the map")
    pixels = np.column_stack([points[:, :2], np.ones(len(points))])
    matrix = np.linalg.lstsq(pixels, points[:, 2:])[0]
    return Camera(matrix.T, float(np.linalg.norm(pixels @ matrix - points[:, 2:], axis=1).max()))
