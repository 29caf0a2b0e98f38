"""The report of `slmserver reproduce`."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from slmserver.analysis.report import plots, sections
from slmserver.analysis.report.page import Page
from slmserver.analysis.report.sections import ROWS, Figures, Table, cell
from slmserver.analysis.report.style import COLOURS, NAMES, legend, panels
from slmserver.analysis.reproduction import METHODS

_PAPER = "Huang et al., arXiv:2604.04600"
_COLUMNS = ["WGS", "paper", "difference", "WPGS", "paper", "difference", "default"]
_VARIANTS = {
    "steady_ramp": "A steady ramp over 10 µs",
    "settled": "A 10 µs time constant, a frame every 50 µs",
    "grey_range": "As in the first row, but through the grey range",
}
_OPEN_IN_THE_LIGHT = [
    "Which sites are loaded, and the cost used for assignment. Here a seed picks the sites and the "
    "cost is squared distance. The interlayer task's moves and depths are this project's own.",
    "The first hologram. Its efficiency is the level that q is measured from. Here all three "
    "methods start from one converged hologram.",
    "How WGS starts a frame, and when it fixes the phases. Here it starts from the last mask and "
    "fixes them for the last 6 of 26 iterations. Its q_min is the work of one worst trap.",
    "When WPGS relaxes its weights near the end of a move. Here it never does.",
    "Whether masks are rounded to grey levels. Here they have 8 bits.",
]
_OPEN_IN_THE_ATOMS = [
    "The course of a refresh: 10 µs is both its length and the time constant. Here the exponential "
    "is stretched to arrive after 10 µs. That is almost one radial period, so the steps drive the "
    "atoms near resonance, and the heating depends strongly on this choice and on the depth.",
    "How the position and the depth are read from the field, and what counts as split. Here they "
    "are those of the brightest maximum in three dimensions. A trap is split while a second one, "
    "at least half as bright, is over half a spot width away.",
    "Whether lost atoms count in the heating. Here they do not.",
]


def summary(results: Figures) -> Table:
    """Our figures beside the published ones."""
    if results["task"] == "gaussian":
        runs = zip(*(results[method]["runs"] for method in METHODS), strict=True)
        rows = [[f"{r[0]['task']}, R = {r[0]['beam_radius']}", *_beside(r, "q_min")] for r in runs]
        return ["q_min", *_COLUMNS], rows
    methods = [results[method] for method in METHODS]
    rows = [[label, *_beside(methods, key)] for key, (label, _) in ROWS.items()]
    rows.append(["Split traps", *_splitting(methods)])
    used = [any(row[column] for row in rows) for column in range(len(_COLUMNS) + 1)]
    headings, *rows = (
        [text for text, keep in zip(row, used, strict=True) if keep]
        for row in [["", *_COLUMNS], *rows]
    )
    return headings, rows


def paper_page(results: Figures, verdicts: plots.Verdicts) -> Page:
    page = _start(f"The paper's {results['task']} task", results)
    sections.sampling(page, results["settings"])
    if results["task"] == "minimal":
        page.paragraph(
            "The paper gives no numbers for this task; its plots have WPGS ahead of WGS in both "
            "phase step and q. The steps are a whole spot width, so the published update starts "
            "each frame by sampling the old mask where the moving traps have almost no light."
        )
    if "layers" in results["default"]:
        page.table(["Layer", *_COLUMNS], _layers(results))
    sections.frames(page, verdicts)
    sections.light(page, verdicts, results["settings"]["model"])
    paper = {method: results[method]["published"] for method in METHODS}
    sections.atoms(page, verdicts, {m: p["heating_kt"] for m, p in paper.items() if p})
    rows = {"A 10 µs time constant, stretched to arrive in 10 µs": [results[m] for m in METHODS]}
    for name, label in _VARIANTS.items():
        rows[label] = [results[method]["variants"][name] for method in METHODS]
    page.paragraph(
        "The same holograms, under other courses of the refresh. The first row is the one used "
        f"above; the others have {results['default']['variants']['settled']['trajectories']} "
        "trajectories each."
    )
    for key in ("heating_kt", "survival"):
        page.table(
            [ROWS[key][0], *(NAMES[method] for method in METHODS)],
            ([label, *(cell(each, key) for each in row)] for label, row in rows.items()),
        )
    sections.method(page, results["settings"], results["default"])
    page.heading("What the paper leaves open")
    page.bullets(_OPEN_IN_THE_LIGHT + _OPEN_IN_THE_ATOMS)
    return page


def gaussian_page(results: Figures) -> Page:
    page = _start("The paper's tasks in a Gaussian beam", results)
    page.figure(
        _by_beam(results),
        "Two-endpoint q_min against the beam's radius. R is the 1/e radius of the field, in "
        "half-widths of the panel. All traps and frames count; no atoms are simulated.",
    )
    page.heading("The other figures")
    keys = [key for key in ROWS if key in results["default"] and key != "q_min"]
    page.table(
        ["", *(ROWS[key][0] for key in keys)],
        (
            [f"{NAMES[method]}, {run['task']}, R = {run['beam_radius']}"]
            + [cell(run, key) for key in keys]
            for method in METHODS
            for run in results[method]["runs"]
        ),
    )
    page.heading("What the paper leaves open")
    page.bullets(_OPEN_IN_THE_LIGHT)
    return page


def _start(title: str, results: Figures) -> Page:
    page = Page(title)
    page.paragraph(
        f"A simulation of {_PAPER}: its baseline WGS, its WPGS as published, and slmserver's "
        "default method, on the same paths. Nothing is tuned to match. A difference is our figure "
        "minus the paper's; the last section lists what may cause one.",
        "lead",
    )
    page.table(*summary(results))
    return page


def _beside(methods: Sequence[Figures], key: str) -> list[str]:
    cells = []
    for each in methods:
        cells += [cell(each, key), cell(each["published"], key), cell(each["difference"], key, "+")]
    return cells[: len(_COLUMNS)]


def _splitting(methods: Sequence[Figures]) -> list[str]:
    cells = []
    for each in methods:
        paper = {True: "some", False: "none", None: ""}[each["published"].get("splits")]
        cells += [str(each["split_traps"]["short_way"]), paper, ""]
    return cells[: len(_COLUMNS)]


def _layers(results: Figures) -> Iterator[list[str]]:
    for layer in zip(*(results[method]["layers"] for method in METHODS), strict=True):
        place = f"z = {layer[0]['z_um']:g} µm"
        for key, label in (("q_min", "q_min"), ("heating_kt", "heating"), ("survival", "survival")):
            yield [f"{place}: {label}", *_beside(layer, key)]
        yield [f"{place}: split traps", *_splitting(layer)]


def _by_beam(results: Figures) -> Figure:
    tasks = list(dict.fromkeys(run["task"] for run in results["default"]["runs"]))
    figure, row = panels(len(tasks), share_y=True)
    for axes, task in zip(row, tasks, strict=True):
        for method in METHODS:
            runs = [run for run in results[method]["runs"] if run["task"] == task]
            radii, name, colour = (
                [run["beam_radius"] for run in runs],
                NAMES[method],
                COLOURS[method],
            )
            ours, size = [run["q_min"] for run in runs], 4 if method == "default" else 8
            axes.plot(radii, ours, "o-", color=colour, markersize=size, label=name)
            if runs[0]["published"]:
                paper = [run["published"]["q_min"] for run in runs]
                axes.plot(radii, paper, "D:", color=colour, mfc="white", label=f"paper's {name}")
        axes.set(title=task, xlabel="R", xticks=radii, ylim=(0, 1.03))
    row[0].set_ylabel("q_min")
    return legend(figure)
