import pytest

from fakesdk import SlotContract, WithFakeSdk, random_mask
from slmdrivers import DriverError, Setup, find_driver


class Rig(WithFakeSdk):
    source = "hamamatsu"

    def open(self, width=1272, **options):
        driver = find_driver("hamamatsu")
        options = driver.Options(**{"library": self.sdk.path, **options})
        return driver(Setup(width=width, height=1024), options)


class TestContract(Rig, SlotContract):
    upload, show = "Write_FMemArray", "Change_DispSlot"


class TestEarlyLibrary(Rig):
    defines = ("EARLY",)

    def test_the_misspelt_function_is_found(self):
        with self.open() as driver:
            driver.write(random_mask(driver, 0))
            assert self.shows(driver, 0)
        assert self.sdk.calls("Che")[-1] == "Chenge_DispSlot 5 1"


class TestHamamatsu(Rig):
    def test_a_head_is_chosen_by_its_serial_number(self):
        self.sdk["heads"] = 2
        for options in ({}, {"serial": "LSH1"}):
            with pytest.raises(DriverError, match="one of: LSH0000005, LSH0000006"):
                self.open(**options)
        with self.open(serial="LSH0000006") as driver:
            driver.write(random_mask(driver, 0))
        assert self.sdk.calls()[-3:] == [
            "Write_FMemArray 6 1302528 1272 1024 1",
            "Change_DispSlot 6 1",
            "Close_Dev 5 2",
        ]

    @pytest.mark.parametrize(
        ("variable", "message"), [("heads", "no head is connected"), ("mode", "in DVI mode")]
    )
    def test_an_unusable_controller_is_refused_and_released(self, variable, message):
        self.sdk[variable] = 0
        with pytest.raises(DriverError, match=message):
            self.open()
        assert not self.sdk["opened"]

    @pytest.mark.parametrize(
        "function", ["Open_Dev", "Check_HeadSerial", "Mode_Check", "Check_Temp", "Close_Dev"]
    )
    def test_every_failure_is_named(self, function):
        self.sdk.fail(function, -1)
        with (
            pytest.raises(DriverError, match=f"{function} returned -1"),
            self.open(serial="LSH0000005") as driver,
        ):
            driver.poll()

    @pytest.mark.parametrize(("heads", "told"), [(1, [1]), (3, [1, 3])])
    def test_the_library_is_told_how_many_heads_there_are(self, heads, told):
        self.sdk["heads"] = heads
        self.open(serial="LSH0000005").close()
        assert self.sdk.calls("Open_Dev") == [f"Open_Dev {count}" for count in told]

    def test_a_head_is_found_though_the_library_counts_only_those_expected(self):
        self.sdk["heads"], self.sdk["counts_only_the_room"] = 3, 1
        with self.open(serial="LSH0000007") as driver:
            driver.write(random_mask(driver, 0))
        assert self.sdk.calls("Change") == ["Change_DispSlot 7 1"]

    def test_the_only_head_needs_no_card(self):
        self.sdk.fail("Check_HeadSerial", 0)
        with self.open() as driver:
            driver.write(random_mask(driver, 0))
            assert self.shows(driver, 0)

    def test_a_head_with_no_card_does_not_hide_the_other(self):
        self.sdk["heads"] = 2
        self.sdk.fail("Check_HeadSerial", 0, times=1)
        with pytest.raises(DriverError, match=r"microSD card in\?\), LSH0000006"):
            self.open()
        self.sdk.fail("Check_HeadSerial", 0, times=1)
        with self.open(serial="LSH0000006") as driver:
            driver.write(random_mask(driver, 0))
        assert self.sdk.calls("Change") == ["Change_DispSlot 6 1"]

    def test_a_head_that_has_gone_fails_every_poll(self):
        with self.open() as driver:
            self.sdk.fail("Check_Temp", 0)
            for _ in range(2):
                with pytest.raises(DriverError, match="Check_Temp"):
                    driver.poll()

    def test_a_wrong_size_names_both(self):
        with pytest.raises(DriverError, match=r"is 1272 x 1024, but .* say 1280 x 1024"):
            self.open(width=1280)

    def test_a_missing_or_foreign_library_is_explained(self, tmp_path):
        with pytest.raises(DriverError, match=r"none\.dll is not a file; name .*hpkSLMdaLV"):
            self.open(library=tmp_path / "none.dll")
        (tmp_path / "text.dll").write_text("not a library")
        with pytest.raises(DriverError, match=r"cannot load .*64-bit.*LabVIEW runtime"):
            self.open(library=tmp_path / "text.dll")
        santec = find_driver("santec")
        with pytest.raises(DriverError, match="has no function SLM_Ctrl_Open; is it Santec's"):
            santec(Setup(width=1920, height=1200), santec.Options(library=self.sdk.path))
