"""The tests that every driver must pass. Needs pytest.

class TestMyPanel(DriverContract):
    def open(self):
        return MyPanel(Setup(width=1272, height=1024))

    def showing(self, driver):
        return my_fake_sdk.last_image
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import pytest

from slmdrivers.base import Driver, DriverError, Mask


def _random_mask(driver: Driver, seed: int) -> Mask:
    shape = (driver.setup.height, driver.setup.width)
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


class DriverContract(ABC):
    @abstractmethod
    def open(self) -> Driver:
        """A new driver, on a real or a mock device."""

    @abstractmethod
    def showing(self, driver: Driver) -> Mask | None:
        """What the device was last given, as a (height, width) mask, or None for nothing."""

    def pulse(self, driver: Driver) -> None:
        """Send one edge to the trigger input. Override this for a panel that has one."""
        pytest.skip("this test class cannot pulse a trigger input")

    @pytest.fixture
    def driver(self) -> Iterator[Driver]:
        with self.open() as driver:
            yield driver

    def _expect(self, driver: Driver, mask: Mask) -> None:
        showing = self.showing(driver)
        assert showing is not None, "the device has no mask"
        np.testing.assert_array_equal(showing, mask)

    def test_opening_writes_nothing(self, driver: Driver) -> None:
        assert self.showing(driver) is None, "a default mask would light the zeroth order"

    def test_each_mask_arrives_unchanged(self, driver: Driver) -> None:
        for seed in range(4):
            driver.write(_random_mask(driver, seed))
            self._expect(driver, _random_mask(driver, seed))

    def test_read_only_and_column_major_arrays_arrive_unchanged(self, driver: Driver) -> None:
        for seed, order in enumerate((np.ascontiguousarray, np.asfortranarray)):
            mask = order(_random_mask(driver, seed))
            mask.flags.writeable = False
            driver.write(mask)
            self._expect(driver, mask)

    def test_the_caller_may_reuse_its_array(self, driver: Driver) -> None:
        mask = _random_mask(driver, 0)
        driver.write(mask)
        mask[:] = 0
        self._expect(driver, _random_mask(driver, 0))

    def test_a_wrong_array_leaves_the_last_mask_up(self, driver: Driver) -> None:
        good, other = _random_mask(driver, 0), _random_mask(driver, 1)
        driver.write(good)
        for bad in (other[1:], other.ravel(), other.astype(np.int16)):
            with pytest.raises(ValueError, match="uint8 array of shape"):
                driver.write(bad)  # type: ignore[arg-type]
        self._expect(driver, good)

    def test_a_loaded_sequence_shows_only_when_selected(self, driver: Driver) -> None:
        driver.write(_random_mask(driver, 0))
        for first in (1, 4):
            masks = [_random_mask(driver, first + k) for k in range(3)]
            driver.load(masks)
            driver.poll()
            self._expect(driver, _random_mask(driver, first - 1))
            for index, mask in enumerate(masks):
                driver.select(index)
                self._expect(driver, mask)

    def test_each_trigger_shows_one_mask_and_none_wraps(self, driver: Driver) -> None:
        before, *masks = (_random_mask(driver, seed) for seed in range(4))
        driver.write(before)
        driver.load(masks)
        if not driver.has_trigger:
            with pytest.raises(DriverError, match="no trigger input"):
                driver.arm(3)
            return
        driver.arm(3)
        assert driver.triggered(0.01) == []
        assert driver.disarm() == []
        self.pulse(driver)
        self._expect(driver, before)

        driver.arm(3)
        for mask in masks:
            self.pulse(driver)
            assert len(driver.triggered(5.0)) == 1
            self._expect(driver, mask)
        self.pulse(driver)
        assert driver.triggered(0.01) + driver.disarm() == []
        self._expect(driver, masks[-1])
        driver.write(before)
        self._expect(driver, before)

    def test_closing_is_final_and_does_not_blank(self, driver: Driver) -> None:
        driver.write(_random_mask(driver, 0))
        driver.close()
        driver.close()
        with pytest.raises(DriverError, match="closed"):
            driver.write(_random_mask(driver, 1))
        self._expect(driver, _random_mask(driver, 0))
