"""The daemon as an slmsuite SLM. See docs/how-to/slmsuite.md. Importing this imports slmsuite."""

from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray
from slmsuite.hardware.slms.slm import SLM

from slmclient.client import DEFAULT_ENDPOINT, Client
from slmclient.errors import RequestError, SlmError

__all__ = ["DaemonSLM"]

_CLOSING_S = 2.0  # slmsuite closes as Python exits, when the daemon may be gone


class DaemonSLM(SLM):  # type: ignore[misc]
    """An 8-bit panel of the daemon's size. Opening it shows nothing.

    slmsuite's grey levels go up as they are, or through the daemon's layers with `calibrate`.
    A flat phase focuses the whole beam into one spot, and so needs `allow_flat`. `keys` and
    `holder` are the Client's, and the other keywords are slmsuite's own.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        wav_um: float,
        pitch_um: float | tuple[float, float],
        calibrate: bool = False,
        allow_flat: bool = False,
        timeout_s: float = 10.0,
        keys: str | PathLike[str] | None = None,
        holder: str | None = None,
        **options: Any,
    ) -> None:
        self.allow_flat, self._calibrate = allow_flat, calibrate
        self._flat_frame: tuple[str, int] | None = None
        self._is_flat = False
        self.client = Client(endpoint, timeout_s, keys=keys, holder=holder)
        height, width = self.client.status().shape
        options = {"name": "slmserver", "wav_um": wav_um, "pitch_um": pitch_um, **options}
        super().__init__((width, height), bitdepth=8, **options)

    def set_phase(self, phase: Any, *arguments: Any, **options: Any) -> Any:
        # The daemon cannot see this: with slmsuite's correction added, the mask is not flat.
        values = phase.get_phase() if hasattr(phase, "get_phase") else phase
        is_flat = values is None or np.ptp(_on_host(values)) == 0
        if is_flat and not self.allow_flat:
            raise RequestError(
                "bad_value",
                "a flat phase sends all the light into the zeroth order, which can do damage; "
                "at low laser power, open the DaemonSLM with allow_flat=True",
            )
        self._is_flat = is_flat
        try:
            return super().set_phase(values, *arguments, **options)
        finally:
            self._is_flat = False

    def apply_layers(self) -> dict[str, Any]:
        """Make what slmsuite knows of the panel the daemon's layers. Returns as `calibrate` does.

        That is the source's phase and amplitude, and a gamma table or a design wavelength.
        """
        layers = {} if self._calibrate else self._grey_scale()
        if (amplitude := self.source.get("amplitude")) is not None:
            layers["beam_amplitude"] = _on_host(amplitude).astype(np.float32)
        if (phase := self.source.get("phase")) is not None:
            waves = _on_host(phase) / (-2 * np.pi)  # for slmsuite, more phase is less grey
            if self._calibrate:  # it is what the layers left over
                maps = self.client.get_calibration(maps=True)["maps"]
                waves = waves + maps.get("correction_waves", 0)
            else:
                layers["off"] = [*layers.get("off", []), "zernike_waves"]
            layers["correction_waves"] = waves.astype(np.float32)
        if not layers:
            raise SlmError("slmsuite has no calibration yet; measure and process one, or load one")
        reply = self.client.calibrate(**layers)
        if self._calibrate:
            self.source.pop("phase", None)  # or both would add it
        return reply

    def close(self) -> None:
        """Leave the mask up, unless it is a flat one of ours: then go back to the last traps."""
        flat_frame, self._flat_frame = self._flat_frame, None
        with self.client, suppress(SlmError):
            if flat_frame and flat_frame == self._showing(_CLOSING_S):
                self.client.reset(timeout_s=_CLOSING_S)

    def _set_phase_hw(self, display: Any) -> None:
        greys = _on_host(display).astype(np.uint8)
        # `calibrate` takes phases. These turn the light the same way as the bare greys would.
        mask = -greys if self._calibrate and self._grey_direction() < 0 else greys
        self.client.show_mask(mask, calibrate=self._calibrate, allow_flat=self.allow_flat)
        self._flat_frame = self._showing() if self._is_flat or not np.ptp(greys) else None

    def _showing(self, timeout_s: float | None = None) -> tuple[str, int]:
        status = self.client.status(timeout_s=timeout_s)
        return status.boot_id, status.frame

    def _grey_direction(self) -> int:
        """1 if the daemon takes more grey to be more phase, and otherwise -1."""
        layers = self.client.get_calibration()
        if (table := layers["phase_table_rad"]) is None:
            return int(layers["phase_sign"])
        # A table may be wrapped, so go by most of its steps.
        steps_rad = np.diff([phase for _, phase in sorted(table)])
        return int(layers["phase_sign"]) * (1 if np.sign(steps_rad).sum() >= 0 else -1)

    def _grey_scale(self) -> dict[str, Any]:
        if (gamma := getattr(self, "gamma", None)) is not None:
            waves = _on_host(gamma)
        elif self.phase_scaling != 1:
            waves = np.arange(256) / (256 * self.phase_scaling)
        else:
            return {}
        table_rad = np.column_stack([np.arange(256), 2 * np.pi * waves])
        sign = self._grey_direction()
        return {"phase_table_rad": table_rad, "phase_sign": sign, "off": ["two_pi_grey"]}


def _on_host(array: Any) -> NDArray[Any]:
    """With CuPy installed, slmsuite keeps its arrays on the GPU."""
    return np.asarray(array.get() if hasattr(array, "__cuda_array_interface__") else array)
