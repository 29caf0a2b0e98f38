import pytest
from pydantic import ValidationError

from fakesdk import SdkContract, SlotContract, WithFakeSdk, random_mask
from slmdrivers import DriverError, Setup, find_driver
from test_meadowlark_files import GOOD_LUT, header

#: What the library saw of one write with the output pulse on.
WRITES = {
    "A": "Write_image 1 size=960 wait=0 pulse=1 5000",
    "B": "Write_image 1 size=960 wait=0 flip=0 pulse=1 refresh=0 5000",
    "C": "Write_image 1 wait=0 flip=0 pulse=1 5000",
    "D": "Write_image 1 wait=0 flip=0 pulse=1 5000",
    "E": "Write_image 1 size=960 wait=0 flip=0 pulse=1 refresh=0 5000",
}


class Rig(WithFakeSdk):
    source, generation, size, options = "blink", "D", (40, 24), ()

    @property
    def defines(self):
        return (f"GENERATION='{self.generation}'",)

    @pytest.fixture(autouse=True)
    def _files(self, _sdk, tmp_path):
        self.lut, self.header = tmp_path / "slm1_at820.lut", tmp_path / "Blink_C_wrapper.h"
        self.lut.write_text(GOOD_LUT)
        self.header.write_text(header(self.generation))
        self.sdk["width"], self.sdk["height"] = self.size

    def open(self, **changes):
        driver, (width, height) = find_driver("meadowlark"), self.size
        options = {**dict.fromkeys(self.options, True), **changes}
        return driver(
            Setup(width=width, height=height),
            driver.Options(library=self.sdk.path, lut_file=self.lut, **options),
        )

    def pulse(self, driver):
        self.sdk.dll.edge()


class TestGenerationD(Rig, SdkContract):
    upload, options = "Write_image", ("trigger_input",)

    def test_the_calls_of_a_session(self):
        with self.open(output_pulse=True) as driver:
            assert not self.sdk.calls("SLM_power")
            driver.write(random_mask(driver, 0))
        early = self.generation in "AB"
        assert self.sdk.calls("Create", "Load", "SLM_", "Write", "Image", "Delete") == [
            "Create_SDK 12 1 1 0 10 0" if early else "Create_SDK",
            f"Load_LUT_file 1 {self.lut}",
            *["SLM_power 1"] * early,
            WRITES[self.generation],
            "ImageWriteComplete 1 5000",
            "Delete_SDK",
        ]

    def test_with_no_header_the_config_must_name_the_generation(self):
        self.header.unlink()
        with pytest.raises(DriverError, match=r"generation is unknown.*driver\.generation"):
            self.open()
        with pytest.raises(DriverError, match="is not of generation"):
            self.open(generation="C" if self.generation == "D" else "D")
        assert self.sdk.calls() == []
        with self.open(generation=self.generation) as driver:
            driver.write(random_mask(driver, 0))
            assert self.shows(driver, 0)


class TestGenerationA(TestGenerationD):
    generation = "A"


class TestGenerationB(TestGenerationD):
    generation, failure = "B", -1


class TestGenerationC(TestGenerationD):
    generation = "C"


class TestGenerationE(TestGenerationD):
    generation = "E"


class TestWithNoTrigger(Rig, SdkContract):
    upload = "Write_image"


class TestOnBoard(Rig, SlotContract):
    upload, show, size, options = "PreLoad_Image", "Select_image", (1024, 1024), ("on_board",)


class TestSizesAsDoubles(Rig):
    generation, defines = "A", ("GENERATION='A'", "SIZE=double")

    def test_the_header_gives_the_type(self):
        self.header.write_text(header("A").replace("int Get_image", "double Get_image"))
        with self.open() as driver:
            driver.write(random_mask(driver, 0))
            assert self.shows(driver, 0)


class TestOpening(Rig):
    @pytest.mark.parametrize(
        ("variable", "value", "message"),
        [
            ("boards", 0, "found 0 boards.*as the test asked"),
            ("width", 1920, "is 1920 x 24, but .* say 40 x 24"),
            ("depth", 16, "2 bytes a pixel"),
        ],
    )
    def test_the_wrong_hardware_is_refused_and_released(self, variable, value, message):
        self.sdk[variable] = value
        with pytest.raises(DriverError, match=message):
            self.open()
        assert not self.sdk["created"]

    def test_the_second_board_of_an_sdk_whose_success_is_zero(self):
        self.sdk["boards"], self.sdk["constructed"] = 2, 0
        with self.open(board=2) as driver:
            driver.write(random_mask(driver, 0))
        assert {call.split()[1] for call in self.sdk.calls() if " " in call} == {"2"}

    @pytest.mark.parametrize(
        "function",
        [
            *(f"Get_image_{name}" for name in ("width", "height", "depth")),
            *("Load_LUT_file", "SetWaitForTrigger", "SetFlipImmediate", "SetOutputPulse"),
            "ImageWriteComplete",
        ],
    )
    def test_every_failure_is_named(self, function):
        self.sdk.fail(function, 0)
        message = f"{function} returned 0: Blink SDK: as the test asked"
        with pytest.raises(DriverError, match=message), self.open() as driver:
            driver.write(random_mask(driver, 0))
        assert not self.sdk["created"]

    def test_bad_settings_never_reach_the_sdk(self):
        with pytest.raises(DriverError, match=r"generation is 'C', but .* declares 'D'"):
            self.open(generation="C")
        with pytest.raises(DriverError, match="on_board needs the 1024 x 1024 panel"):
            self.open(on_board=True)
        with pytest.raises(ValidationError, match="cannot be used with trigger_input"):
            self.open(on_board=True, trigger_input=True)
        self.lut.write_text("")
        with pytest.raises(DriverError, match="has 0 rows"):
            self.open()
        assert self.sdk.calls() == []


class TestTrigger(Rig):
    options = ("trigger_input",)

    @pytest.fixture
    def armed(self):
        with self.open() as driver:
            driver.write(random_mask(driver, 0))
            driver.load([random_mask(driver, seed) for seed in (1, 2, 3)])
            driver.arm(3)
            yield driver

    def test_arming_needs_a_mask_to_go_back_to(self):
        with self.open() as driver:
            driver.load([random_mask(driver, 0)])
            with pytest.raises(DriverError, match="show a mask before arming"):
                driver.arm(1)

    def test_disarming_reports_an_edge_that_came_just_before(self, armed):
        self.pulse(armed)
        assert len(armed.disarm()) == armed.triggers_seen == 1
        self.pulse(armed)
        assert self.shows(armed, 1)

    @pytest.mark.parametrize("end", ["disarm", "close"])
    def test_the_waiting_mask_is_withdrawn_half_way(self, armed, end):
        self.pulse(armed)
        assert len(armed.triggered(1)) == 1
        getattr(armed, end)()
        self.pulse(armed)
        assert self.shows(armed, 1)

    def test_a_write_cannot_displace_the_waiting_mask(self, armed):
        with pytest.raises(DriverError, match="disarm it first"):
            armed.write(random_mask(armed, 9))
        self.pulse(armed)
        assert self.shows(armed, 1)

    def test_a_failed_transfer_ends_the_run_and_loses_no_report(self, armed):
        self.sdk.fail("Write_image", 0, times=1)
        self.pulse(armed)
        with pytest.raises(DriverError, match="Write_image returned 0"):
            armed.triggered(1)
        self.pulse(armed)
        assert self.shows(armed, 1)
        assert len(armed.disarm()) == 1

    def test_a_dead_board_is_told_from_a_late_trigger(self, armed):
        assert [armed.triggered(0) for _ in range(20)] == [[]] * 20
        self.sdk.fail("ImageWriteComplete", 0, times=10)
        with pytest.raises(DriverError, match="ImageWriteComplete returned 0"):
            [armed.triggered(60) for _ in range(10)]
