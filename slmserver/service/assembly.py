"""The solver and the driver that a config describes."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from slmdrivers import Driver, Setup, find_driver
from slmserver.optics import Calibration, Optics
from slmserver.optics.calibration_files import read_correction_waves
from slmserver.service.config import Config, blaming, validate
from slmserver.solver import Solver


def optics_and_calibration(config: Config) -> tuple[Optics, Calibration]:
    with blaming("[slm] or [optics]"):
        optics = Optics(**config.slm.model_dump(exclude={"driver"}), **config.optics.model_dump())
    with blaming("[calibration]"):
        file = config.calibration.correction_file
        calibration = Calibration(
            two_pi_grey=config.calibration.two_pi_grey,
            correction_waves=None if file is None else read_correction_waves(Path(file)),
        )
        calibration.check_shape(optics.shape)
    return optics, calibration


def panel_setup(optics: Optics, calibration: Calibration) -> Setup:
    return Setup(**asdict(optics), **asdict(calibration))


def assemble(config: Config) -> tuple[Optics, Solver, Callable[[], Driver]]:
    """The optics, a compiled solver, and a function that opens the driver on its own thread.

    Raises ConfigError, BackendError, or DriverError for a driver that is not installed.
    """
    optics, calibration = optics_and_calibration(config)
    driver = find_driver(config.slm.driver)
    options = validate(driver.Options, config.driver, "driver")
    with blaming("[solver]"):
        solver = Solver(optics, calibration=calibration, **config.solver.model_dump())
    return optics, solver, partial(driver, panel_setup(optics, calibration), options)
