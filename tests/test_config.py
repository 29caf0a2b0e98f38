from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import oracle
from slmdrivers.simulated import SimulatedOptions
from slmserver.config.tables import Config, ConfigError, ServerTable, load_config
from slmserver.service.daemon import Daemon
from slmserver.service.wire.access import check_access
from slmserver.testing import simulated_rig

TEXT = """# Pitch in µm
[slm]
width = 96
height = 64.0
pitch_um = 12
[optics]
beam_center_mm = [-0.25, 0]
"""


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "lab.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def test_the_example_spells_out_the_defaults():
    config = load_config(Path(__file__).parents[1] / "config" / "simulated.toml")
    assert config.model_dump(exclude={"driver"}) == Config().model_dump(exclude={"driver"})
    assert SimulatedOptions(**config.driver) == SimulatedOptions()


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" = ", "\xa0=\xa0").replace("-0", "−0"),
    ],
)
def test_however_it_was_saved(write, content):
    config = load_config(write(content))
    assert (config.slm.width, config.slm.height, config.slm.pitch_um) == (96, 64, 12)
    assert config.optics.beam_center_mm == (-0.25, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[slm]\npitch_um = 12,5", "line 2.*use a decimal point"),
        ("[slm]\npitch_um = 12.5 um", "leave the unit out"),
        ("[slm]\ndriver = “simulated”", "straight quotes"),
        ("[slm]\ndriver = simulated", "text goes in quotes"),
        ('[calibration]\ncorrection_file = "C:\\Users\\cal.bmp"', "single quotes"),
        ('[calibration]\ncorrection_file = "C:\\new\\flat.bmp"', "single quotes"),
        ("[slm]\npitch = 12.5", r"unknown key slm.pitch \(did you mean slm.pitch_um"),
        ("[slm]\nwavelength_nm = 800", "did you mean optics.wavelength_nm"),
        ("[Optics]", "did you mean optics"),
        ("slm = 3", r"written \[slm\]"),
        ('[slm]\nwidth = "wide"', "slm.width = 'wide'"),
        ("[slm]\nwidth = true", "slm.width = True"),
        ("[slm]\nwidth = 0", "width must be 8 to 8192"),
        ("[optics]\nwavelength_nm = nan", "optics.wavelength_nm = nan"),
        ("[optics]\nfocal_length_mm = -4", "focal_length_mm must be a positive"),
        ("[optics]\nbeam_center_mm = [512, 512]", "beam_center_mm must be an .* on the panel"),
        ('[solver]\nbackend = "fpga"', r"\[solver\] backend 'fpga' is not available"),
        ("[calibration]\ntwo_pi_grey = 300", "two_pi_grey must be"),
        ('[calibration]\ncorrection_file = "none.bmp"', "cannot read .*none.bmp"),
        ('[calibration]\ncorrection_file = "lab.toml"', "is not a BMP or PNG"),
        ("[driver]\nrise = 1", "did you mean driver.rise_ms"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(9)), "not a text file"),
    ],
)
def test_a_mistake_is_named(write, content, message):
    with pytest.raises(ConfigError, match=message):
        Daemon(load_config(write(content)))


def test_only_loopback_is_allowed_unless_insecure():
    """This checks the rule alone, and binds nothing."""
    for endpoint in ("tcp://127.0.0.1:5555", "tcp://localhost:*", "tcp://[::1]:1", "ipc://slm"):
        check_access(ServerTable(bind=endpoint, insecure=False))
    for endpoint in ("tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://eth0:5555"):
        with pytest.raises(ConfigError, match="--insecure"):
            check_access(ServerTable(bind=endpoint, insecure=False))
        check_access(ServerTable(bind=endpoint, insecure=True))
    for endpoint in ("5555", "127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:99999"):
        with pytest.raises(ConfigError, match="an endpoint looks like"):
            check_access(ServerTable(bind=endpoint, insecure=True))


@pytest.mark.parametrize("mode", ["L", "P", "RGB"])
def test_a_labs_file_sets_the_optics_and_the_calibration(write, tmp_path, mode):
    rows, columns = np.mgrid[:64, :96]
    greys = ((rows**2 + 2 * rows * columns) // 9 % 256).astype(np.uint8)
    Image.fromarray(greys).convert(mode).save(tmp_path / "flat.bmp")
    path = write(
        '[slm]\ndriver = "a real panel"\nwidth = 96\nheight = 64\npitch_um = 12.5\n'
        "[optics]\nwavelength_nm = 690\nbeam_radius_mm = 0.5\nbeam_center_mm = [0.1, 0]\n"
        '[calibration]\ncorrection_file = "flat.bmp"\ntwo_pi_grey = 218\n[driver]\nboard = 1'
    )
    with simulated_rig(path) as rig:
        update = rig.client.set_traps([[30, -40, 100]])
        exact = oracle.Light(rig.slm.setup, [[30, -40, 100]])
        field = exact.field(2 * np.pi * (rig.client.get_mask() / 218 - greys / 256))
        assert (rig.slm.setup.wavelength_nm, rig.slm.setup.pitch_um) == (690, 12.5)
        assert abs(field[0]) ** 2 == pytest.approx(1, abs=2e-4)
        assert rig.slm.intensity([30, -40, 100])[0] == pytest.approx(update.efficiency, abs=2e-4)


def test_a_correction_of_the_wrong_shape_or_in_colour(write, tmp_path):
    path = write('[calibration]\ncorrection_file = "flat.png"')
    Image.new("L", (1272, 1024)).save(tmp_path / "flat.png")
    with pytest.raises(ConfigError, match="is 1272 x 1024 pixels but the panel is 1024 x 1024"):
        Daemon(load_config(path))
    Image.new("RGB", (1024, 1024), "red").save(tmp_path / "flat.png")
    with pytest.raises(ConfigError, match="must be grey"):
        Daemon(load_config(path))
