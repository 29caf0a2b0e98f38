"""The device as an experiment script sees it."""

import json
from typing import Any

import numpy as np
from labscript import LabscriptError, Trigger, TriggerableDevice, set_passed_properties
from numpy.typing import ArrayLike

from slmclient import DEFAULT_ENDPOINT
from slmclient.client import MoveOptions

FORMAT = 1  # of the device's groups in a shot file
_MOVE_OPTIONS = MoveOptions.__optional_keys__ - {"prepare", "shot"}  # the worker sets those two


class SlmServer(TriggerableDevice):  # type: ignore[misc]
    """A daemon, with the digital output that is wired to its panel's trigger input, if any.

    With no `trigger_edge_type` the line rests low, and each pulse ends at its move's time, since
    Meadowlark's boards act on the falling edge. A line that rested high would start an armed move
    whenever something took it low, such as a shot in which it rests low.
    """

    description = "slmserver"

    @set_passed_properties(  # type: ignore[untyped-decorator]
        property_names={
            "connection_table_properties": ["endpoint", "trigger_timeout_s", "keys", "holder"]
        }
    )
    def __init__(
        self,
        name: str,
        parent_device: Any = None,
        connection: str | None = None,
        endpoint: str = DEFAULT_ENDPOINT,
        trigger_edge_type: str | None = None,
        trigger_timeout_s: float = 60.0,
        keys: str | None = None,
        holder: str | None = None,
        **options: Any,
    ) -> None:
        # A Trigger that the script made has an edge type, and other devices may share its pulses.
        shared = parent_device.trigger_edge_type if isinstance(parent_device, Trigger) else None
        edge = trigger_edge_type or shared
        self._pulse_ends_at_t = edge is None
        self.trigger_edge_type, self.BLACS_connection = edge or "rising", endpoint
        super().__init__(name, parent_device, connection, parent_device is None, **options)
        self._program: dict[str, dict[str, Any]] = {}

    def set_traps(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
    ) -> None:
        """The pattern that is up when the shot starts."""
        self._add("set_traps", positions_um=positions_um, amplitudes=amplitudes, ids=ids)

    def move(
        self,
        t: float,
        positions_um: ArrayLike | None = None,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        pulse_s: float = 1e-4,
        **options: Any,
    ) -> None:
        """Start a move with an edge at `t` seconds. The options are those of `Client.move`.

        It goes to `positions_um`, or else to the saved pattern that the option `pattern` names.
        """
        if self.parent_device is None:
            raise LabscriptError(f"{self.name} needs a parent_device and a connection to trigger")
        if unknown := options.keys() - _MOVE_OPTIONS:
            raise LabscriptError(f"{self.name}.move has no option {', '.join(sorted(unknown))}")
        if (positions_um is None) == (options.get("pattern") is None):
            raise LabscriptError(f"{self.name}.move takes either positions_um or a pattern")
        if positions_um is None and amplitudes is not None:
            raise LabscriptError(f"{self.name}.move takes no amplitudes with a pattern")
        self._add("move", positions_um=positions_um, amplitudes=amplitudes, ids=ids, **options)
        early = round(t - pulse_s, 10)
        self.trigger(early if self._pulse_ends_at_t and early >= self.t0 else t, pulse_s)

    def generate_code(self, hdf5_file: Any) -> None:
        if self.parent_device is not None:
            super().generate_code(hdf5_file)
        group = self.init_device_group(hdf5_file)
        group.attrs["format"] = FORMAT
        for op, keys in self._program.items():
            group[op] = json.dumps(keys)

    def _add(self, op: str, **keys: Any) -> None:
        if op in self._program:
            raise LabscriptError(f"{self.name} takes one {op} in a shot")
        self._program[op] = {key: np.asarray(value).tolist() for key, value in keys.items()}
