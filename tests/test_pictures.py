"""Every picture has x to the right and y down. The animation's test is with the tutorial's.

They are drawn as for a user whose Matplotlib settings put an image's first row at the bottom.
"""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from typer.testing import CliRunner

import fluorescence
from benches import SMALL_VIEW, make_bench
from slmclient.cli import app, atoms_picture
from slmclient.imaging import fit_detector
from slmclient.tuning import tune
from slmserver.analysis.report import plots


@pytest.fixture
def saved(monkeypatch):
    """The figures that were to be saved."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    with mpl.rc_context({"image.origin": "lower"}):
        yield figures


def maps_with_y_down(figure):
    """Check and give the plots that show an image, or places in x and y."""
    maps = [axes for axes in figure.axes if axes.images or axes.get_ylabel() == "y (µm)"]
    figure.draw_without_rendering()
    for axes in maps:
        origin, right, down = axes.transData.transform([[0, 0], [1, 0], [0, 1]])
        assert right[0] > origin[0]
        assert down[1] < origin[1]  # a figure's own pixels count upwards
        for image in axes.images:
            *_, bottom, top = image.get_extent()
            assert (image.origin, top < bottom) == ("upper", True)
    return maps


def test_a_snapshot_has_the_light_where_its_axes_say(saved, slm_rig, tmp_path):
    slm_rig.client.set_traps([[30, 40], [10, 20]], [3, 1])
    words = ["snapshot", str(tmp_path / "a.png"), "--connect", slm_rig.endpoint]
    assert CliRunner().invoke(app, words).exit_code == 0
    (figure,) = saved
    maps = maps_with_y_down(figure)
    assert len(maps) == 3
    (canvas := FigureCanvasAgg(figure)).draw()
    brightness = np.asarray(canvas.buffer_rgba())[::-1, :, :3].sum(axis=2)
    (close_up,) = (axes for axes in maps if axes.get_title().startswith("Computed"))
    places_um = [[30, 40], [10, 20], [30, 20], [10, 40]]
    columns, rows = close_up.transData.transform(places_um).astype(int).T
    strong, weak, *dark = brightness[rows, columns]
    assert strong > weak > 2 * max(dark)


def test_the_sites_of_a_detector(saved):
    spots = np.random.default_rng(0).random((60, 12)) < 0.5
    traps_um = fluorescence.lattice(4, 3)
    x, y = np.meshgrid(np.arange(10, 45), np.arange(10, 40))
    light = [np.exp(-((x - x_um) ** 2 + (y - y_um) ** 2) / 2) for x_um, y_um in traps_um]
    images = np.random.default_rng(1).poisson(5 + 60 * np.tensordot(spots, light, 1))
    atoms_picture.draw(fit_detector(images, traps_um, angle_deg=0, mirrored=False), images)
    assert len(maps_with_y_down(*saved)) == 1


@pytest.mark.parametrize("planes_um", [[0], [0, 9], [-9, 0, 9]])
def test_the_paths_of_a_report(planes_um):
    start_um = np.array([[x, 2 * x, z] for z in planes_um for x in (3.0, 8.0)])
    figure = plots.paths(np.array([start_um, start_um + [1, 4, 0]]))
    assert len(maps_with_y_down(figure)) == len(planes_um)


@pytest.mark.slow
def test_the_page_of_tune(saved, tmp_path):
    with make_bench(1, 128, **SMALL_VIEW) as bench:
        tune(bench.rig.client, bench.grab, 4095, out=tmp_path / "tuned", settle_s=0)
    assert len(maps_with_y_down(*saved)) == 6
