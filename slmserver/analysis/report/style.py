"""Names, colours and empty figures."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

NAMES = {
    "wgs": "WGS",
    "wpgs": "WPGS",
    "default": "default",
    "move": "this move",
    "q": "two-endpoint q",
    "leading": "leading order",
    "second_order": "second order",
    "short_way": "pixels, short way",
    "grey_range": "pixels, grey range",
}
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "wgs": "#D55E00",
    "wpgs": "#009E73",
    "default": "#0072B2",
    "move": "#0072B2",
    "q": "#59636d",
    "leading": "#56B4E9",
    "second_order": "#E69F00",
    "short_way": "#CC79A7",
    "grey_range": "#000000",
}


def panels(count: int, height_in: float = 3.2, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    """A row of plots. Pyplot is not involved, so no window system is either."""
    figure = Figure(figsize=(10, height_in), layout="constrained")
    grid = figure.subplots(1, count, squeeze=False, sharey=share_y, gridspec_kw={"wspace": 0.06})
    row = list(grid[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e9ec", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, row


def legend(figure: Figure) -> Figure:
    """One for the whole row, above it, where it hides no data."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        shown, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, shown, strict=True))
    if len(handles) > 1:
        figure.legend(
            list(handles.values()),
            list(handles),
            loc="outside upper center",
            ncols=len(handles),
            frameon=False,
        )
    return figure
