"""The solver and the driver that a config describes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from slmdrivers import Driver, Setup, find_driver
from slmdrivers.registry import keys_of_installed_drivers
from slmserver.config.layers import Layers
from slmserver.config.tables import Config, blaming, validate
from slmserver.config.units import check_units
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
        fill_factor=calibration.fill_factor,
        crosstalk_px=calibration.crosstalk_px,
    )


def assemble(config: Config) -> tuple[Layers, Solver, Callable[[], Driver]]:
    """The calibration, a compiled solver, and a function that opens the driver on its own thread.

    Raises ConfigError, BackendError, or DriverError for a driver that is not installed.
    """
    optics, layers = _optics_and_layers(config)
    open_driver = driver_opener(config, optics, layers.calibration)
    with blaming("[solver]"):
        solver = Solver(optics, calibration=layers.calibration, **config.solver.model_dump())
    return layers, solver, open_driver


def driver_opener(config: Config, optics: Optics, calibration: Calibration) -> Callable[[], Driver]:
    driver = find_driver(config.slm.driver)
    options = validate(driver.Options, own_driver_keys(config), "driver", config.folder)
    return partial(driver, panel_setup(optics, calibration), options)


def own_driver_keys(config: Config) -> dict[str, Any]:
    ignored = _other_drivers_keys(config)
    return {key: value for key, value in config.driver.items() if key not in ignored}


def doubts(config: Config) -> list[str]:
    """What is allowed, but may not be meant."""
    found = check_units(config)
    if ignored := _other_drivers_keys(config):
        found.append(f"the simulated SLM ignores another driver's keys: {', '.join(ignored)}")
    aperture = calibrated(*optics_and_calibration(config)).numerical_aperture
    if aperture > 1 and config.slm.driver != "simulated":
        found.append(
            f"these optics have a numerical aperture of {aperture:.3g}, which no objective in air "
            "has; optics.focal_length_mm is the objective's divided by the relay's magnification, "
            "and calibration.aperture_radius_mm is for a pupil that is smaller than the panel"
        )
    if config.calibration.fill_factor is None and config.slm.driver != "simulated":
        found.append(
            "without calibration.fill_factor the pixels are taken for points, so traps far from "
            "the zeroth order are dimmer than the replies say: by 19% at a quarter of the field "
            "of view; the panel's data sheet has the number"
        )
    return found


def _other_drivers_keys(config: Config) -> list[str]:
    """In a dry run: a panel's config, with only its driver changed to the simulated one."""
    if config.slm.driver != "simulated":
        return []
    unknown = config.driver.keys() - find_driver("simulated").Options.model_fields.keys()
    return sorted(unknown & keys_of_installed_drivers()) if unknown else []


def _optics_and_layers(config: Config) -> tuple[Optics, Layers]:
    check_units(config)
    with blaming("[slm] or [optics]"):
        panel = config.slm.model_dump(exclude={"driver", "timeout_s"})
        optics = Optics(**panel, **config.optics.model_dump())
    with blaming("[calibration]"):
        layers = Layers.from_config(config.calibration)
        calibrated(optics, layers.calibration)
    return optics, layers
