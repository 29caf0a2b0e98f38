"""The picture that `slmctl snapshot` saves."""

import io
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

_DECADES = 3
_SAME_PLANE_UM = 0.1
_MARGIN = 0.01  # of the field of view, which is about ten spot widths


class Plane(NamedTuple):
    image: NDArray[np.float32]
    extent_um: list[float]  # left, right, top and bottom


def window_um(positions_um: NDArray[Any], field_um: list[float]) -> list[float]:
    """The edges of a square around the traps, with a margin, cut to the field of view."""
    low, high = positions_um[:, :2].min(axis=0), positions_um[:, :2].max(axis=0)
    half_um = 0.55 * (high - low).max() + _MARGIN * (field_um[1] - field_um[0])
    edges_um = (low + high)[:, None] / 2 + [-half_um, half_um]
    limits_um = np.reshape(field_um, (2, 2))
    return edges_um.clip(limits_um[:, :1], limits_um[:, 1:]).ravel().tolist()


def draw(
    frame: int,
    mask: NDArray[np.uint8],
    whole: Plane,
    near: Plane,
    z_um: float,
    positions_um: NDArray[Any] | None,
) -> bytes:
    figure = Figure(figsize=(16, 10), dpi=130, layout="constrained")
    axes = figure.subplot_mosaic("MT;FT", width_ratios=[0.45, 1])
    panel, field, close_up = axes["M"], axes["F"], axes["T"]
    shown = panel.imshow(
        mask, cmap="gray", vmin=0, vmax=255, interpolation="nearest", origin="upper"
    )
    panel.set(title=f"Mask, frame {frame}", xlabel="column", ylabel="row")
    figure.colorbar(shown, label="grey level", shrink=0.7)

    brightest = max(float(plane.image.max()) for plane in (whole, near))
    scale = LogNorm(dimmest := brightest / 10**_DECADES, brightest)
    for axis, (image, (left, right, top, bottom)) in ((field, whole), (close_up, near)):
        shown = axis.imshow(
            image.clip(dimmest), "inferno", scale, origin="upper", extent=(left, right, bottom, top)
        )
        axis.set(xlabel="x (µm)", ylabel="y (µm)")
    field.set_title("The whole field of view")
    close_up.set_title(f"Computed light at z = {z_um:g} µm")
    figure.colorbar(shown, label="share of the light", shrink=0.7)

    if positions_um is not None:
        left, right, top, bottom = window_um(positions_um, whole.extent_um)
        close_up.set(xlim=(left, right), ylim=(bottom, top))
        field.add_patch(
            Rectangle((left, top), right - left, bottom - top, fill=False, edgecolor="cyan")
        )
        here = np.abs(positions_um[:, 2] - z_um) < _SAME_PLANE_UM
        size = float(np.clip(9e4 / len(positions_um), 4, 500))
        for chosen, label, colour in ((here, "this plane", "cyan"), (~here, "others", "grey")):
            if chosen.any():
                x_um, y_um, _ = positions_um[chosen].T
                style: dict[str, Any] = {
                    "facecolors": "none",
                    "edgecolors": colour,
                    "linewidths": 0.7,
                }
                close_up.scatter(x_um, y_um, size, label=f"{chosen.sum()} in {label}", **style)
        figure.legend(title="Requested traps", loc="outside lower right", ncols=2, markerscale=0.5)
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()
