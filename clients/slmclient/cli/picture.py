"""The picture that `slmctl snapshot` saves."""

import io
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

_DECADES = 3
_SAME_PLANE_UM = 0.1


def draw(
    frame: int,
    mask: NDArray[np.uint8],
    image: NDArray[np.float32],
    extent_um: list[float],
    z_um: float,
    positions_um: NDArray[Any] | None,
) -> bytes:
    figure = Figure(figsize=(18, 10), dpi=130, layout="constrained")
    panel, plane = figure.subplots(1, 2, width_ratios=[0.65, 1])
    shown = panel.imshow(mask, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
    panel.set(title=f"Mask, frame {frame}", xlabel="column", ylabel="row")
    figure.colorbar(shown, label="grey level", shrink=0.45)

    left, right, top, bottom = extent_um
    brightest = float(image.max())
    if positions_um is not None:
        here = np.abs(positions_um[:, 2] - z_um) < _SAME_PLANE_UM
        size = float(np.clip(6e4 / len(positions_um), 4, 120))
        for chosen, label, colour in ((here, "this plane", "cyan"), (~here, "others", "grey")):
            if chosen.any():
                x_um, y_um, _ = positions_um[chosen].T
                style = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.5}
                plane.scatter(x_um, y_um, size, label=f"{chosen.sum()} in {label}", **style)
        figure.legend(title="Requested traps", loc="outside lower right", ncols=2)
    scale = LogNorm(dimmest := brightest / 10**_DECADES, brightest)
    shown = plane.imshow(image.clip(dimmest), "inferno", scale, extent=(left, right, bottom, top))
    plane.set(title=f"Computed light at z = {z_um:g} µm", xlabel="x (µm)", ylabel="y (µm)")
    figure.colorbar(shown, label="share of the light", shrink=0.7)
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()
