"""The solver and the driver that a config describes."""

from collections.abc import Callable
from functools import partial

from slmdrivers import Driver, Setup, find_driver
from slmserver.config.layers import Layers
from slmserver.config.tables import Config, blaming, validate
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.solver import Solver


def optics_and_calibration(config: Config) -> tuple[Optics, Calibration]:
    optics, layers = _optics_and_layers(config)
    return optics, layers.calibration


def panel_setup(optics: Optics, calibration: Calibration) -> Setup:
    worked = calibrated(optics, calibration)
    response = worked.response
    return Setup(
        **optics.settings(),
        two_pi_grey=int(response.greys[: response.levels].max()) + 1,
        correction_waves=worked.added_waves,
        grey_waves=response.waves if response.tabulated else None,
        beam_amplitude=worked.beam_map,
    )


def assemble(config: Config) -> tuple[Layers, Solver, Callable[[], Driver]]:
    """The calibration, a compiled solver, and a function that opens the driver on its own thread.

    Raises ConfigError, BackendError, or DriverError for a driver that is not installed.
    """
    optics, layers = _optics_and_layers(config)
    driver = find_driver(config.slm.driver)
    options = validate(driver.Options, config.driver, "driver", config.folder)
    with blaming("[solver]"):
        solver = Solver(optics, calibration=layers.calibration, **config.solver.model_dump())
    return layers, solver, partial(driver, panel_setup(optics, layers.calibration), options)


def _optics_and_layers(config: Config) -> tuple[Optics, Layers]:
    with blaming("[slm] or [optics]"):
        panel = config.slm.model_dump(exclude={"driver", "timeout_s"})
        optics = Optics(**panel, **config.optics.model_dump())
    with blaming("[calibration]"):
        layers = Layers.from_config(config.calibration)
        calibrated(optics, layers.calibration)
    return optics, layers
