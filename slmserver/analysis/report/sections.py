"""What the paper's reports and a lab's own have in common."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from slmserver.analysis.dynamics import CONFIDENCE
from slmserver.analysis.report import plots
from slmserver.analysis.report.page import Page
from slmserver.analysis.report.style import NAMES
from slmserver.optics import Calibration

Figures = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]  # headings and rows

#: The key in results.json, with its label and its decimal places.
ROWS = {
    "q_min": ("Two-endpoint q_min", 3),
    "phase_step_std_rad": ("Phase step, std (rad)", 4),
    "phase_step_max_rad": ("Phase step, largest (rad)", 3),
    "uniformity_min": ("Worst uniformity", 3),
    "efficiency_min": ("Lowest efficiency", 3),
    "heating_kt": ("Heating (kT)", 3),
    "survival": ("Survival", 5),
    "expected_loss": ("Expected loss (atoms)", 2),
}


def cell(figures: Figures, key: str, sign: str = "") -> str:
    """Write a figure with its confidence bound, or else its standard error, if it has either."""
    if (value := figures.get(key)) is None:
        return ""
    places, error = ROWS[key][1], figures.get(f"{key}_se")
    if (bound := figures.get(f"{key}_bound")) is not None:
        places = _places(min(abs(value - bound), error or math.inf), places)
        side, outwards = (">", math.floor) if key == "survival" else ("<", math.ceil)
        limit = outwards(bound * 10**places) / 10**places
        return f"{value:.{places}f}" + (f" ({side}{limit:.{places}f})" if bound != value else "")
    places = _places(error, places)
    return f"{value:{sign}z.{places}f}" + (f" ± {error:.{places}f}" if error else "")


def _places(error: float | None, most: int) -> int:
    """Count the decimal places that give two digits of an error."""
    return max(0, min(most, 1 - math.floor(math.log10(error)))) if error else most


def lowest_depth_cell(figures: Figures, model: str) -> str:
    split = figures["split_traps"][model]
    return f"({split} split) " * bool(split) + f"{figures['lowest_depth'][model]:.3f}"


def sampling(page: Page, settings: Figures) -> None:
    if settings["sampled_traps"] < settings["traps"]:
        page.paragraph(
            f"Heating, survival, lowest depths and splitting come from a sample of "
            f"{settings['sampled_traps']} of the {settings['traps']} traps, which may miss a rare "
            "bad one. The bounds allow for that. --traps sets its size."
        )


def light(page: Page, verdicts: plots.Verdicts, model: str) -> None:
    *_, (last, verdict) = verdicts.items()
    whose = f" with the {NAMES[last]} method" if len(verdicts) > 1 else ""
    page.heading("The light during a refresh")
    page.paragraph(
        "The two-endpoint q blends a trap's old and new field as if both were in one place. A "
        "model's lowest depth is that of the actual intensity maximum, at any moment. Real "
        "liquid crystal runs through the grey range, so a pixel that wraps is in antiphase "
        "half-way. Depths are relative to each trap's own in the first frame. "
        "The number of traps seen to split, if any, is in brackets."
    )
    results = [verdict.figures for verdict in verdicts.values()]
    rows = [["two-endpoint q_min", *(cell(each, "q_min") for each in results)]]
    rows += [
        [NAMES[name], *(lowest_depth_cell(each, name) for each in results)]
        for name in verdict.replay.transients
    ]
    page.table(["Lowest depth", *(NAMES[method] for method in verdicts)], rows)
    page.figure(
        plots.lowest_depths(verdicts), "The lowest depth in the refresh that leads to each frame."
    )
    page.figure(
        plots.one_refresh(verdict.replay, model),
        f"One trap through one refresh{whose}. Of the traps that were given atoms, this one "
        f"goes lowest in the model '{NAMES[model]}'. Its position is that of its maximum.",
    )


def frames(page: Page, verdicts: plots.Verdicts) -> None:
    page.heading("The frames")
    page.figure(
        plots.paths(next(iter(verdicts.values())).replay.positions_um),
        "The paths, seen along the beam. Each leads from a grey ring to an arrowhead, and a dot "
        "is a trap that keeps its x and y. As in slmctl snapshot, y points down.",
    )
    page.figure(plots.frames(verdicts), "Uniformity and efficiency of each frame.")
    page.figure(
        plots.histograms(verdicts),
        "Phase steps and q of all traps and frames. q is sampled nine times in a refresh.",
    )


def atoms(page: Page, verdicts: plots.Verdicts, published_kt: Mapping[str, float]) -> None:
    page.heading("The atoms")
    page.figure(
        plots.atoms(verdicts, published_kt),
        "Heating and loss along the move. Heating is the mean gain in energy of the atoms still "
        "held, were the move to stop at that frame. It also rises and falls with the depth.",
    )


def method(page: Page, settings: Figures, figures: Figures) -> None:
    optics, response, atoms = settings["optics"], settings["response"], settings["atoms"]
    traps, sampled = settings["traps"], settings["sampled_traps"]
    trajectories = figures["trajectories"]
    followed = "Every trap was followed through every refresh."
    if sampled < traps:
        followed = (
            f"{sampled} of the {traps} traps were followed through every refresh and given atoms. "
            "Long paths are drawn more often, and weighted less for it. Lowest depths and "
            "splitting also cover the few other traps that look worst in each refresh; one that "
            "was not followed may go lower. "
            "q, phase steps and uniformity cover all traps."
        )
    page.heading("What was simulated")
    page.bullets(
        [
            f"Move: {traps} traps in {settings['refreshes']} refreshes, with steps of up to "
            f"{settings['step_max_um']:.3g} µm. Paths are {settings['path_mean_um']:.2f} µm on "
            f"average and {settings['path_max_um']:.2f} µm at most.",
            f"Optics: {optics['width']} x {optics['height']} pixels of {optics['pitch_um']:g} µm, "
            f"{optics['wavelength_nm']:g} nm, focal length {optics['focal_length_mm']:g} mm, "
            f"{_beam_and_layers(optics)}",
            f"Panel: a frame every {response['refresh_ms']:g} ms, with time constants of "
            f"{response['rise_ms']:g} ms up and {response['fall_ms']:g} ms down, stretched so that "
            "every pixel arrives in time.",
            f"Atoms: {atoms['mass_u']:.5g} u at {atoms['temperature_uk']:g} µK in a Gaussian well "
            f"{atoms['depth_mk']:g} mK deep, with a waist of {atoms['waist_um']:.3g} µm "
            f"({atoms['radial_khz']:.3g} kHz radial, {atoms['axial_khz']:.3g} kHz axial). The well "
            f"takes its place and depth from the model '{NAMES[settings['model']]}'.",
            followed,
            f"{figures['atoms_per_trap']} atoms a trap make {trajectories} trajectories, from seed "
            f"{settings['seed']}. An error after ± is a standard error over traps. A bound in "
            f"brackets holds with {CONFIDENCE:.0%} confidence.",
            "An atom is lost once it is unbound in the frame of its moving well, or 1.5 waists or "
            "Rayleigh lengths from it. Over microseconds this also counts atoms that a darting "
            "well would catch again.",
            "Not modelled: gravity, photon scattering, background gas, phase flicker, and "
            "crosstalk between pixels. Nothing here was measured on a panel.",
        ]
    )


def _beam_and_layers(optics: Figures) -> str:
    layers, radius_mm = optics["calibration"], optics["beam_radius_mm"]
    beam = f"beam radius {radius_mm:g} mm" if radius_mm else "uniform beam"
    off = Calibration()
    used = [
        k for k, x in layers.items() if x is not None and not np.array_equal(x, getattr(off, k))
    ]
    return (
        f"{'measured beam' if layers['beam_amplitude'] else beam}. "
        f"Calibration: {', '.join(used) or 'none'}."
    )
