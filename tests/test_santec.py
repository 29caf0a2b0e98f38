import ctypes

import numpy as np
import pytest
from structlog.testing import capture_logs

from fakesdk import SlotContract, WithFakeSdk, random_mask
from slmdrivers import DriverError, Setup, find_driver
from slmdrivers.santec import sdk


class Rig(WithFakeSdk):
    source = "santec"

    def open(self, two_pi_grey=256, **options):
        driver = find_driver("santec")
        options = driver.Options(library=self.sdk.path, **options)
        return driver(Setup(width=1920, height=1200, two_pi_grey=two_pi_grey), options)

    def showing(self, driver):
        if (levels := self.sdk.shown(driver.setup, ctypes.c_uint16)) is None:
            return None
        assert not (levels & ~np.uint16(0b1111111100)).any()
        return levels // 4


class TestContract(Rig, SlotContract):
    upload, show, failure = "SLM_Ctrl_WriteMI", "SLM_Ctrl_WriteDS", -10019


class TestSantec(Rig):
    def test_settings_are_written_only_when_they_differ(self):
        self.sdk["trigger_on"] = 1
        for _ in range(2):
            self.open(phase_table_nm=813).close()
        assert [call.removeprefix("SLM_Ctrl_") for call in self.sdk.calls("SLM_Ctrl_Write")] == [
            "WriteWL 1 813 200",
            "WriteAW 1",
            "WriteTI 1 0",
            "WriteVI 1 0",
        ]

    @pytest.mark.parametrize(("options", "flags"), [({}, 0), ({"rate_120hz": True}, 0x20000000)])
    def test_every_upload_says_whether_the_model_runs_at_120_hz(self, options, flags):
        with self.open(**options) as driver:
            driver.write(random_mask(driver, 0))
            driver.load([random_mask(driver, 1)])
            assert self.shows(driver, 0)
        assert [int(call.split()[-1]) for call in self.sdk.calls("SLM_Ctrl_WriteMI")] == [flags] * 2

    def test_a_phase_table_that_does_not_take_is_refused(self):
        self.sdk["table_is_stuck"] = 1
        with pytest.raises(DriverError, match=r"kept its phase table at 1064 nm, not .* 813"):
            self.open(phase_table_nm=813)

    def warnings(self, **options):
        with capture_logs() as logs:
            self.open(**options).close()
        return " ".join(line["event"] for line in logs)

    def test_a_range_of_two_waves_at_the_right_wavelength_is_rewritten(self):
        self.sdk["table_nm"], self.sdk["table_phase"] = 820, 400
        assert self.warnings(phase_table_nm=820) == ""
        assert self.sdk.calls("SLM_Ctrl_WriteWL") == ["SLM_Ctrl_WriteWL 1 820 200"]

    def test_a_range_that_stays_far_off_is_refused_until_the_config_allows_for_it(self):
        self.sdk["phase_reached"] = 256
        with pytest.raises(DriverError, match=r"is 1\.28 waves .*two_pi_grey to about 200"):
            self.open(phase_table_nm=820)
        assert self.warnings(phase_table_nm=820, two_pi_grey=200) == ""
        assert len(self.sdk.calls("SLM_Ctrl_WriteWL")) == 1

    @pytest.mark.parametrize(
        ("nm", "phase", "options", "remedy"),
        [
            (820, 210, {"phase_table_nm": 820}, "two_pi_grey to about 244"),
            (820, 190, {"phase_table_nm": 820}, "raise driver.phase_table_nm"),
            (1025, 200, {}, "two_pi_grey to about 205"),
        ],
    )
    def test_a_wrong_phase_scale_gets_a_warning(self, nm, phase, options, remedy):
        self.sdk["table_nm"], self.sdk["table_phase"] = nm, phase
        assert remedy in self.warnings(**options)
        assert self.sdk.calls("SLM_Ctrl_WriteWL") == []

    def test_a_second_driver_avoids_the_slot_that_the_first_left_up(self):
        for seed in range(3):
            with self.open() as driver:
                driver.write(random_mask(driver, seed))
                assert self.shows(driver, seed)

    def test_a_full_memory_leaves_room_for_single_writes(self):
        with self.open() as driver:
            driver.write(random_mask(driver, 0))
            driver.load([random_mask(driver, 1)] * driver.on_board_frames)
            for seed in (2, 3):
                driver.write(random_mask(driver, seed))
                assert self.shows(driver, seed)
            driver.select(124)
            assert self.shows(driver, 1)
        assert len(self.sdk.calls("SLM_Ctrl_WriteMI")) == 128

    def test_a_busy_controller_is_waited_for_but_not_for_ever(self, monkeypatch):
        self.sdk.fail("SLM_Ctrl_ReadSU", 2, times=3)
        with self.open() as driver:
            assert self.sdk.calls()[1:6] == ["SLM_Ctrl_ReadSU 1"] * 4 + ["SLM_Ctrl_ReadEDO 1"]
            monkeypatch.setattr(sdk, "BUSY_TIMEOUT_S", 0.01)
            self.sdk.fail("SLM_Ctrl_WriteMI", 2)
            with pytest.raises(DriverError, match="returned 2: the controller stayed busy"):
                driver.write(random_mask(driver, 0))

    @pytest.mark.parametrize("name", sorted(set(sdk._ARGUMENTS) - {"WriteMI", "WriteDS"}))
    def test_every_failure_is_named(self, name):
        self.sdk["trigger_on"] = 1
        self.sdk.fail(f"SLM_Ctrl_{name}", -10004)
        with pytest.raises(DriverError, match=f"_{name} returned -10004: the USB driver failed"):
            self.open(phase_table_nm=813).close()
        assert self.sdk["opened"] == (name == "Close")

    def test_a_missing_device_is_named(self):
        with pytest.raises(DriverError, match="-10002: no such device"):
            self.open(device=2)

    def test_polling_reports_the_controllers_alarms(self, monkeypatch):
        monkeypatch.setattr("slmdrivers._checks.CHECK_PERIOD_S", 0)
        with self.open() as driver:
            self.sdk["drive_bits"], self.sdk["option_bits"] = 8, 4
            with pytest.raises(DriverError, match=r"drive board is at 70 C.*option .* supply"):
                driver.poll()
