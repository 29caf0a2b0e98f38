"""The adapter against the real slmsuite, whose simulated SLM stands in for the hardware."""

import gc
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest

from slmdrivers import DriverError, Setup, find_driver
from slmdrivers.testing import DriverContract

MASK = np.random.default_rng(0).integers(0, 256, (110, 128), np.uint8)


@pytest.fixture(autouse=True)
def lab(need, monkeypatch):
    """A lab's own module, with a class that records what slmsuite hands to the hardware."""
    need(find_spec("slmsuite"), "slmsuite")
    from slmsuite.hardware.slms.simulated import SimulatedSLM

    class Panel(SimulatedSLM):
        def __init__(self, **arguments):
            print("opening")
            super().__init__(**arguments)
            self.source["phase"] = self.phase + 1.0  # a flatness map, as a lab's class may load

        def _set_phase_hw(self, display):
            lab.sent.append(np.array(display.tolist()))
            lab.wav_um = self.wav_um

        def close(self):
            lab.closes += 1

    lab = SimpleNamespace(Panel=Panel, sent=[], closes=0)
    monkeypatch.setitem(sys.modules, "our_lab", lab)
    return lab


def open_panel(slm_class="our_lab.Panel", **arguments):
    driver = find_driver("slmsuite")
    options = driver.Options(slm_class=slm_class, arguments={"resolution": [128, 110], **arguments})
    return driver(Setup(width=128, height=110), options)


class TestContract(DriverContract):
    def open(self):
        return open_panel()

    def showing(self, driver):
        sent = sys.modules["our_lab"].sent
        return sent[-1] if sent else None


@pytest.mark.parametrize(("bits", "scale"), [(8, 1), (10, 4), (12, 16), (16, 256)])
def test_levels_fill_the_bit_depth_and_are_not_corrected_again(lab, bits, scale):
    with open_panel(bitdepth=bits, wav_design_um=1.064) as driver:
        driver.write(MASK)
    np.testing.assert_array_equal(lab.sent, [MASK.astype(int) * scale])


def test_one_of_slmsuites_own_classes():
    with open_panel("slmsuite.hardware.slms.simulated.SimulatedSLM") as driver:
        driver.write(MASK)
        assert driver._slm.display.tolist() == MASK.tolist()


@pytest.mark.parametrize(("arguments", "wav_um"), [({}, 0.82), ({"wav_um": 0.78}, 0.78)])
def test_the_wavelength_is_the_configs_unless_given(lab, capsys, arguments, wav_um):
    with open_panel(**arguments) as driver:
        driver.write(MASK)
    assert lab.wav_um == wav_um
    assert capsys.readouterr().out == ""


def test_the_device_is_closed_once(lab):
    open_panel().close()
    gc.collect()
    assert lab.closes == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"slm_class": "our_lab.Pannel"}, "cannot import 'our_lab.Pannel'"),
        ({"slm_class": "pathlib.Path"}, "not a subclass of slmsuite's SLM"),
        ({"colour": 1}, "Panel did not open with .*'colour'"),
        ({"resolution": [110, 128]}, "is 110 x 128, but .* say 128 x 110"),
        ({"bitdepth": 4}, "has 4 bits"),
    ],
)
def test_bad_settings_are_explained(lab, arguments, message):
    with pytest.raises(DriverError, match=message):
        open_panel(**arguments)
    assert lab.sent == []


def test_a_missing_slmsuite_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "slmsuite.hardware.slms.slm", None)
    with pytest.raises(DriverError, match="pip install slmsuite"):
        open_panel()
