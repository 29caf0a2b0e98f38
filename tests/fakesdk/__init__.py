"""Stand-ins for the vendors' libraries: C, with the documented signatures, loaded as they are."""

import ctypes
import functools
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from slmdrivers import DriverError
from slmdrivers.testing import DriverContract


def random_mask(driver, seed):
    shape = (driver.setup.height, driver.setup.width)
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


@functools.cache
def _compile(folder, source, defines):
    built = folder / f"{source}-{len(list(folder.glob('*.so')))}.so"
    flags = [f"-D{define}" for define in defines]
    code = Path(__file__).with_name(f"{source}.c")
    subprocess.run(["gcc", "-shared", "-fPIC", *flags, code, "-o", built], check=True)
    return built


class FakeSdk:
    """`sdk["name"]` is one of the library's int variables."""

    def __init__(self, path):
        self.path, self.dll = path, ctypes.CDLL(str(path))
        self.dll.shown.restype = ctypes.c_void_p

    def __getitem__(self, name):
        return ctypes.c_int.in_dll(self.dll, name).value

    def __setitem__(self, name, value):
        ctypes.c_int.in_dll(self.dll, name).value = value

    def _text(self, name, size=64):
        return (ctypes.c_char * size).in_dll(self.dll, name)

    def calls(self, *prefixes):
        lines = self._text("record", 1 << 18).value.decode().splitlines()
        return [line.strip() for line in lines if line.startswith(prefixes or "")]

    def fail(self, function, code, times=-1):
        self._text("failing").value = function.encode()
        self["failure_code"], self["failures_left"] = code, times

    def hang(self, function):
        self._text("hanging").value = function.encode()

    def shown(self, setup, ctype=ctypes.c_uint8):
        if not (address := self.dll.shown()):
            return None
        return np.array((ctype * setup.width * setup.height).from_address(address))


class WithFakeSdk:
    """Gives each test `self.sdk`, a copy of the library with a state of its own."""

    source = ""
    defines = ()

    @pytest.fixture(autouse=True)
    def _sdk(self, need, tmp_path, tmp_path_factory):
        need(sys.platform == "linux" and shutil.which("gcc"), "gcc on Linux")
        built = _compile(tmp_path_factory.getbasetemp(), self.source, self.defines)
        self.sdk = FakeSdk(shutil.copy(built, tmp_path / "vendor.so"))
        yield
        self.sdk.dll.forget()

    def showing(self, driver):
        return self.sdk.shown(driver.setup)

    def shows(self, driver, seed):
        return np.array_equal(self.showing(driver), random_mask(driver, seed))


class SdkContract(WithFakeSdk, DriverContract):
    """The driver contract, and what recovery needs. `upload` and `show` name a write's calls."""

    upload = show = ""
    failure = 0

    def test_a_failed_upload_is_named_and_leaves_the_last_mask_up(self, driver):
        driver.write(random_mask(driver, 0))
        self.sdk.fail(self.upload, self.failure, times=1)
        with pytest.raises(DriverError, match=f"{self.upload} returned {self.failure}: "):
            driver.write(random_mask(driver, 1))
        assert self.shows(driver, 0)
        driver.write(random_mask(driver, 2))
        assert self.shows(driver, 2)

    def test_a_hung_call_stops_one_thread_and_the_driver_opens_again(self, driver):
        driver.write(random_mask(driver, 0))
        self.sdk.hang(self.upload)
        self.sdk.fail(self.upload, self.failure, times=1)
        with ThreadPoolExecutor(1) as pool:
            write = pool.submit(driver.write, random_mask(driver, 1))
            while not (self.sdk["hung"] or write.done()):
                time.sleep(0.001)
            still_writing = not write.done()
            self.sdk["released"] = 1
        assert still_writing
        assert isinstance(write.exception(), DriverError)
        driver.close()
        with self.open() as again:
            again.load([random_mask(driver, seed) for seed in (2, 3)])
            assert self.shows(again, 0)
            again.select(1)
            assert self.shows(again, 3)


class SlotContract(SdkContract):
    """For a driver that goes through the device's frame memory."""

    def test_a_stored_sequence_outlives_writes_and_is_not_sent_again(self, driver):
        driver.write(random_mask(driver, 0))
        driver.load([random_mask(driver, seed) for seed in (1, 2)])
        for seed in (3, 4, 5):
            driver.write(random_mask(driver, seed))
        for index in (1, 0, 0):
            driver.select(index)
            assert self.shows(driver, index + 1)
        assert len(self.sdk.calls(self.upload)) == 6
        assert self.sdk["overwrites"] == 0

    @pytest.mark.parametrize("acted", [0, 1])
    def test_no_upload_lands_on_the_panel_after_a_failed_switch(self, driver, acted):
        self.sdk["fails_after_acting"] = acted
        for seed in (0, 2):  # the first time, no slot is known to be showing
            self.sdk.fail(self.show, self.failure, times=1)
            with pytest.raises(DriverError, match=f"{self.show} returned {self.failure}"):
                driver.write(random_mask(driver, 9))
            driver.write(random_mask(driver, seed))
            assert self.shows(driver, seed)
        assert self.sdk["overwrites"] == 0
