"""The plots of a move. Each takes the verdicts of one or more methods on the same paths."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slmserver.analysis.judging import Verdict
from slmserver.analysis.replay import Replay
from slmserver.analysis.report.style import COLOURS, NAMES, legend, panels
from slmserver.analysis.response import PROGRESS
from slmserver.arrays import Floats
from slmserver.solver import figures

Verdicts = Mapping[str, Verdict]

_MOST_PLANES = 3
_STILL_UM = 1e-6  # a shorter path is rounding
_MARGIN_UM = 1.0
_LEAST_SPAN = 0.002  # of an axis, so that rounding does not look like a trend
_PATH_COLOURS = LinearSegmentedColormap.from_list("paths", ["#56B4E9", "#3b3f9e", "#D55E00"])


def paths(positions_um: Floats) -> Figure:
    """Draw (frames, traps, 3) positions in x and y, with a plot for each of a few planes."""
    planes_um = positions_um[0, :, 2].round(3)
    groups = {f"from z = {z_um:zg} µm": planes_um == z_um for z_um in np.unique(planes_um)}
    if not 1 < len(groups) <= _MOST_PLANES:
        groups = {"": np.ones(len(planes_um), bool)}
    lengths_um = np.linalg.norm(np.diff(positions_um, axis=0), axis=2).sum(axis=0)
    longest_um = lengths_um.max() if lengths_um.max() > _STILL_UM else 1.0
    scale = ScalarMappable(Normalize(0, longest_um), _PATH_COLOURS)
    figure, row = panels(max(len(groups), 2), 3.2 if len(groups) == 3 else 4.2)
    for axes, (title, inside) in zip(row, groups.items(), strict=False):
        _arrows(axes, positions_um[:, inside, :2], scale.to_rgba(lengths_um[inside]))
        axes.set(title=title, xlabel="x (µm)", ylabel="y (µm)")
        axes.set_aspect("equal", "datalim")
        axes.invert_yaxis()  # as in `slmctl snapshot`, and as the panel's rows run
        axes.grid(False)
    figure.colorbar(scale, ax=axes, label="path length (µm)")
    if len(groups) == 1:
        row[1].hist(lengths_um, 30, range=(0, 1.03 * longest_um), color="#7d8791")
        row[1].set(xlabel="path length (µm)", ylabel="traps")
        row[1].yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _arrows(axes: Axes, paths_um: Floats, colours: Floats) -> None:
    """Draw paths with heads of one size on the page, so that the shortest shows its direction."""
    start_um, end_um = paths_um[[0, -1]]
    size_pt = float(np.clip(110 / np.sqrt(len(end_um)), 2.5, 8))
    axes.add_collection(LineCollection(list(paths_um.swapaxes(0, 1)), colors=colours, lw=1))
    x_um, y_um = start_um.T
    axes.scatter(x_um, y_um, (0.7 * size_pt) ** 2, "none", edgecolors="#8b949d", lw=0.7)
    axes.update_datalim([start_um.min(axis=0) - _MARGIN_UM, start_um.max(axis=0) + _MARGIN_UM])

    away = np.linalg.norm(paths_um - end_um, axis=2) > _STILL_UM
    moves, last_away = away.any(axis=0), len(away) - 1 - away[::-1].argmax(axis=0)
    x_um, y_um = end_um[~moves].T
    axes.scatter(x_um, y_um, (0.5 * size_pt) ** 2, colours[~moves], lw=0)
    if not moves.any():
        return
    last_steps_um = (end_um - paths_um[last_away, np.arange(len(end_um))])[moves]
    headings = last_steps_um / np.linalg.norm(last_steps_um, axis=1, keepdims=True)
    axes.quiver(
        *end_um[moves].T,
        *headings.T,
        color=colours[moves],
        angles="xy",
        pivot="tip",
        units="inches",
        scale_units="inches",
        scale=72 / size_pt,
        width=size_pt / 72 / 5,  # a head is five widths long, so it is the whole arrow
        headwidth=4,
        zorder=3,
    )


def frames(verdicts: Verdicts) -> Figure:
    figure, (left, right) = panels(2)
    for method, verdict in verdicts.items():
        colour, width = COLOURS[method], 2.6 if method == "wgs" else 1.3  # it may lie beneath
        left.plot(verdict.replay.uniformities, color=colour, lw=width, label=NAMES[method])
        right.plot(verdict.replay.efficiencies, color=colour, lw=width)
    _by_frame(left, "uniformity")
    _by_frame(right, "efficiency")
    return legend(figure)


def histograms(verdicts: Verdicts) -> Figure:
    figure, (left, right) = panels(2)
    fields = {method: verdict.replay.fields for method, verdict in verdicts.items()}
    steps = {name: figures.phase_steps_rad(f[:-1], f[1:]) for name, f in fields.items()}
    _histogram(left, steps, "phase step (rad)")
    a = np.linspace(0, 1, 9, dtype=np.float32)[:, None, None]
    relative = {name: (f / np.abs(f[0])).astype(np.complex64) for name, f in fields.items()}
    q = {name: np.abs(a * f[:-1] + (1 - a) * f[1:]) ** 2 for name, f in relative.items()}
    _histogram(right, q, "two-endpoint q")
    return legend(figure)


def lowest_depths(verdicts: Verdicts) -> Figure:
    figure, row = panels(len(verdicts), share_y=True)
    for axes, (method, verdict) in zip(row, verdicts.items(), strict=True):
        fields = verdict.replay.fields
        q = figures.lowest_intensities(fields[:-1], fields[1:]) / np.abs(fields[0]) ** 2
        frame = np.arange(1, len(fields))
        marker = "." if len(frame) < 20 else ""
        axes.plot(frame, q.min(axis=1), f"{marker}:", color=COLOURS["q"], label=NAMES["q"])
        for model, transient in verdict.replay.transients.items():
            axes.plot(
                frame,
                transient.lowest_depths,
                f"{marker}-",
                color=COLOURS[model],
                label=NAMES[model],
                lw=1,
            )
        axes.set_title(NAMES[method] if len(row) > 1 else "")
    row[0].set_ylim(0, max(1.05, row[0].get_ylim()[1]))
    for axes in row:
        _by_frame(axes, "lowest depth" if axes is row[0] else "")
    return legend(figure)


def one_refresh(seen: Replay, model: str) -> Figure:
    """The sampled trap and the refresh with the lowest depth under `model`."""
    first = np.abs(seen.fields[0, seen.sample]) ** 2
    lowest = seen.transients[model].wells.intensities.min(axis=2) / first[:, None]
    trap, refresh = np.unravel_index(lowest.argmin(), lowest.shape)
    start_um, end_um = seen.positions_um[refresh : refresh + 2, seen.sample[trap]]
    step_um = float(np.linalg.norm(end_um - start_um))
    direction = (end_um - start_um) / step_um if step_um else np.array([1.0, 0, 0])
    figure, row = panels(3, 3.0)
    for name, transient in seen.transients.items():
        offsets_um = transient.wells.positions_um[trap, refresh] - start_um
        along_um = offsets_um @ direction
        across_um = np.linalg.norm(offsets_um - np.outer(along_um, direction), axis=1)
        depths = transient.wells.intensities[trap, refresh] / first[trap]
        for axes, values in zip(row, (depths, 1e3 * along_um, 1e3 * across_um), strict=True):
            axes.plot(PROGRESS, values, color=COLOURS[name], label=NAMES[name])
    along = f"along its {1e3 * step_um:.0f} nm step (nm)" if step_um else "along x (nm)"
    for axes, label in zip(row, ("depth", along, "off that line (nm)"), strict=True):
        axes.set(xlabel=f"progress from frame {refresh} to {refresh + 1}", ylabel=label)
    return legend(figure)


def atoms(verdicts: Verdicts, published_kt: Mapping[str, float]) -> Figure:
    figure, (left, right) = panels(2)
    for method, verdict in verdicts.items():
        if (ensemble := verdict.ensemble) is None:
            continue
        colour, heating_kt = COLOURS[method], ensemble.heating_by_frame_kt()
        left.plot(heating_kt, color=colour, label=NAMES[method], lw=1.2)
        right.plot(100 * ensemble.loss_by_frame(), color=colour)
        if method in published_kt:
            label = f"paper's {NAMES[method]}"
            left.plot(len(heating_kt) - 1, published_kt[method], "D", color=colour, label=label)
    _by_frame(left, "heating (k$_B$T)")
    _by_frame(right, "atoms lost (%)")
    top = max(right.get_ylim()[1], 1)
    right.set_ylim(-0.03 * top, top)
    return legend(figure)


def _by_frame(axes: Axes, label: str) -> None:
    axes.set(xlabel="frame", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    low, high = axes.get_ylim()
    if (short := _LEAST_SPAN - (high - low)) > 0:
        axes.set_ylim(low - short / 2, high + short / 2)


def _histogram(axes: Axes, values: Mapping[str, Floats], label: str) -> None:
    low = min(float(each.min()) for each in values.values()) - 1e-3
    high = max(float(each.max()) for each in values.values()) + 1e-3
    for method, each in values.items():
        bins = int(np.clip(2 * np.sqrt(each.size), 10, 120))
        counts, edges = np.histogram(each, bins, (low, high))
        axes.stairs(counts / each.size, edges, color=COLOURS[method], label=NAMES[method], lw=1.3)
    axes.set(xlabel=label, ylabel="share of the samples", yscale="log")
    axes.locator_params("x", nbins=6)
