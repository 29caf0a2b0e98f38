import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from daemons import rig_in
from slmdrivers import DriverOptions, find_driver
from slmdrivers.options import ConfigPath
from slmserver.cli.serve import run_daemon
from slmserver.config.assembly import assemble, doubts, optics_and_calibration
from slmserver.config.tables import Config, ConfigError, load_config, validate

ROOT = Path(__file__).parents[1]
PANELS = ["display", "hamamatsu", "meadowlark", "santec", "slmsuite"]


@pytest.mark.parametrize("name", PANELS)
def test_an_example_is_valid_with_and_without_its_optional_lines(name, tmp_path):
    example, full = ROOT / "config" / f"{name}.toml", tmp_path / "full.toml"
    full.write_text(re.sub(r"^# (?=\w+ = )", "", example.read_text(), flags=re.M))
    for config in map(load_config, (example, full)):
        assert config.slm.driver == name
        options = find_driver(name).Options.model_validate(config.driver)
        assert options.model_fields_set == set(config.driver)
    optics, _ = optics_and_calibration(load_config(example))
    assert optics.shape == (config.slm.height, config.slm.width)


def check(path, capsys):
    run_daemon(path, {}, "direct", check=True, fresh=False)
    out, err = capsys.readouterr()
    return json.loads(out), err


@pytest.mark.parametrize("name", PANELS)
def test_an_example_has_a_real_objective_and_runs_dry(name, tmp_path, capsys):
    example, dry = ROOT / "config" / f"{name}.toml", tmp_path / "dry.toml"
    printed, warnings = check(example, capsys)
    slm, optics, derived = printed["slm"], printed["optics"], printed.pop("derived")
    assert (printed, warnings) == (
        load_config(example).model_dump(mode="json") | {"solver": printed["solver"]},
        "",
    )
    half_mm = slm["height"] * slm["pitch_um"] / 2e3
    assert derived["numerical_aperture"] == pytest.approx(half_mm / optics["focal_length_mm"])
    assert derived["numerical_aperture"] == pytest.approx(0.5, abs=0.01)
    assert derived["field_of_view_um"] == pytest.approx(820 * 2 * half_mm / slm["pitch_um"], 0.01)
    assert 0.82 < derived["spot_width_um"][1] < 1.3  # a uniform beam gives wavelength / 2 NA
    assert optics["beam_radius_mm"] < half_mm
    assert printed["calibration"]["offset_um"][0] > 50
    assert all(printed["calibration"][key] for key in ("fill_factor", "crosstalk_px", "top_grey"))

    dry.write_text(example.read_text().replace(f'driver = "{name}"', 'driver = "simulated"'))
    printed, warnings = check(dry, capsys)
    assert (printed["slm"]["driver"], printed["derived"]) == ("simulated", derived)
    assert warnings.endswith(f"driver's keys: {', '.join(sorted(printed['driver']))}\n")


def test_a_dry_run_keeps_its_own_keys_and_catches_their_typos(tmp_path):
    keys = {"library": "SLMFunc.dll", "on_board_frames": 7}
    with rig_in(tmp_path, driver=keys) as rig:
        assert rig.slm.on_board_frames == 7
    with pytest.raises(ConfigError, match=r"^unknown key driver.rise_m \(did you mean .*\?\)$"):
        assemble(validate(Config, {"driver": keys | {"rise_m": 1.0}}))
    with pytest.raises(ConfigError, match=r"unknown key driver\.library"):
        assemble(validate(Config, {"slm": {"driver": "display"}, "driver": keys}))


def test_only_a_real_panel_is_warned_of_an_impossible_objective(tmp_path, capsys):
    (tmp_path / "lab.toml").write_text('slm.driver = "display"')
    assert "numerical aperture of 2.18" in check(tmp_path / "lab.toml", capsys)[1]
    stopped = {"slm": {"driver": "display"}, "calibration": {"aperture_radius_mm": 2.0}}
    (doubt,) = doubts(validate(Config, stopped))
    assert "without calibration.fill_factor" in doubt
    stopped["calibration"]["fill_factor"] = 0.95
    assert doubts(Config()) == doubts(validate(Config, stopped)) == []


def test_status_gives_the_optics_as_calibrated_now(tmp_path):
    with rig_in(tmp_path, optics={"focal_length_mm": 1.088}) as rig:
        before = rig.client.status()
        rig.client.calibrate(aperture_radius_mm=0.272)
        after = rig.client.status()
    assert (before.numerical_aperture, after.numerical_aperture) == pytest.approx((0.5, 0.25))
    np.testing.assert_allclose(before.spot_width_um[:2], [0.82 / 1.5, 0.82], rtol=1e-3)
    assert after.spot_width_um[1] > 2 * before.spot_width_um[1]


@pytest.mark.parametrize("name", PANELS)
def test_the_manual_has_every_key(name):
    section = (ROOT / "docs/reference/panels.md").read_text("utf-8").split(f"\n## `{name}`")[1]
    keys = re.findall(r"^\| `([a-z0-9_]+)` \|", section.split("\n## ")[0], re.M)
    assert keys == list(find_driver(name).Options.model_fields)


def test_finding_a_driver_imports_no_toolkit():
    code = (
        f"import sys, slmdrivers; [slmdrivers.find_driver(name) for name in {PANELS}];"
        "print({'pygame', 'screeninfo', 'slmsuite'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


class Options(DriverOptions):
    file: ConfigPath


def test_a_path_is_taken_from_the_configs_folder(tmp_path):
    def located(file):
        return Options.model_validate({"file": file}, context={"folder": tmp_path}).file

    assert located("luts/a.lut") == tmp_path / "luts" / "a.lut"
    assert located(str(ROOT / "a.lut")) == ROOT / "a.lut"
    assert located("~/a.lut") == Path.home() / "a.lut"
    assert Options(file="a.lut").file == Path("a.lut")


@pytest.mark.parametrize(
    ("file", "message"), [("C:\new.lut", "single quotes"), ("", "path of a file"), (3, "in quotes")]
)
def test_a_bad_path_is_explained(file, message):
    with pytest.raises(ValidationError, match=message):
        Options(file=file)
