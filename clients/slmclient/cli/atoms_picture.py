"""The picture that `slmctl atoms calibrate` saves."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from slmclient.imaging import Detector

_MOST_LABELS = 150
_MARGIN_WIDTHS = 10


def draw(detector: Detector, stack: NDArray[Any]) -> bytes:
    figure = Figure(figsize=(14, 7), dpi=130, layout="constrained")
    view, histogram = figure.subplots(1, 2)
    mean, sites_px = stack.mean(axis=0), detector.sites_px
    brightest = np.percentile(mean.take(detector.pixels), 99)
    view.imshow(mean, "gray", vmin=np.percentile(mean, 1), vmax=brightest, origin="upper")
    fitted = ~detector.estimated
    for chosen, colour in ((fitted, "cyan"), (~fitted, "red")):
        size = min(300, 6e4 / len(sites_px))
        view.scatter(
            *sites_px[chosen].T, size, facecolors="none", edgecolors=colour, linewidths=0.7
        )
    labelled = np.arange(len(sites_px)) if len(sites_px) <= _MOST_LABELS else np.array([0, 1, -1])
    for id_, place_px in zip(detector.ids[labelled], sites_px[labelled], strict=True):
        view.annotate(
            str(id_), place_px, (6, 6), textcoords="offset points", color="yellow", size=7
        )
    margin_px = _MARGIN_WIDTHS * detector.atom_width_px
    (left, top), (right, bottom) = (
        sites_px.min(axis=0) - margin_px,
        sites_px.max(axis=0) + margin_px,
    )
    view.set(xlim=(left, right), ylim=(bottom, top), xlabel="column", ylabel="row")
    view.set_title("The mean image, with ids. Red sites have their neighbours' threshold.")

    signals = np.array([detector.measure(image)[0] for image in stack])
    histogram.hist(
        ((signals - detector.thresholds) / detector.atom_counts).ravel(),
        150,
        range=(-1.2, 1.8),
        log=True,
    )
    histogram.axvline(0, color="black", linewidth=1)
    histogram.set(xlabel="signal over its site's threshold, in atoms", ylabel="sites in all shots")
    histogram.set_title(f"Fidelity {detector.fidelity:.4f}, by the overlap of the fitted peaks")
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()
