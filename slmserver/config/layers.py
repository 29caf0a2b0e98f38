"""The calibration in force: the config's layers, and what requests have changed since."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from slmclient import calibration_files
from slmserver.config.tables import CalibrationTable
from slmserver.optics import Calibration
from slmserver.optics.calibration import MAPS, real_array
from slmserver.optics.camera import fit_camera

#: Each layer, with the value that switches it off.
OFF: dict[str, Any] = {f.name: f.default for f in fields(Calibration)} | {"camera_points": None}

_MAP_FILES = {
    "correction_file": ("correction_waves", calibration_files.read_correction_waves),
    "beam_amplitude_file": ("beam_amplitude", calibration_files.read_beam_amplitude),
}


class Layers:
    """Never changed in place. Bad layers raise ValueError."""

    def __init__(self, configured: Mapping[str, Any], changed: Collection[str] = (), **values: Any):
        merged = {**OFF, **configured, **values}
        points = merged.pop("camera_points")
        points = None if points is None else real_array("camera_points", points)
        self.calibration = Calibration(**merged)
        self.camera = None if points is None else fit_camera(points)
        self.values = {name: getattr(self.calibration, name) for name in merged}
        self.values["camera_points"] = points
        self.changed = sorted(changed)
        self.configured = configured if changed else self.values

    @classmethod
    def from_config(cls, table: CalibrationTable) -> "Layers":
        values = table.model_dump(exclude_none=True)
        unit = values.pop("phase_table_unit", None)
        if path := values.pop("phase_table_file", None):
            values["phase_table_rad"] = calibration_files.read_phase_table_rad(path, unit)
        elif unit:
            raise ValueError("phase_table_unit needs a phase_table_file")
        for key, (name, read) in _MAP_FILES.items():
            if key in values:
                values[name] = read(values.pop(key))
        return cls(values)

    def changing(self, values: Mapping[str, Any], revert: Collection[str] = ()) -> "Layers":
        kept = {name: self.values[name] for name in self.changed if name not in revert}
        return Layers(self.configured, {*kept, *values}, **{**kept, **values})

    def describe(self) -> dict[str, Any]:
        """For a reply: the maps are true or nil, since they are large."""
        return {
            **{
                name: True if name in MAPS and value is not None else np.asarray(value).tolist()
                for name, value in self.values.items()
            },
            "camera_residual_um": self.camera.residual_um if self.camera else None,
            "changed": self.changed,
        }
