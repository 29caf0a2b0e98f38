"""Drivers put 8-bit masks on a panel. docs/how-to/write-a-driver.md says how to write one."""

from slmdrivers.base import Driver, DriverError, DriverOptions, Setup
from slmdrivers.registry import find_driver

__all__ = ["Driver", "DriverError", "DriverOptions", "Setup", "find_driver"]
