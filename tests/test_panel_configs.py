import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from slmdrivers import DriverOptions, find_driver
from slmdrivers.options import ConfigPath
from slmserver.config.assembly import optics_and_calibration
from slmserver.config.tables import load_config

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


@pytest.mark.parametrize("name", PANELS)
def test_the_manual_has_every_key(name):
    section = (ROOT / "docs/panels.md").read_text("utf-8").split(f"\n## `{name}`")[1]
    keys = re.findall(r"^\| `([a-z_]+)` \|", section.split("\n## ")[0], re.M)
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
