"""The settings and figures of Huang et al., arXiv:2604.04600, under the keys of results.json."""

from typing import Any

from slmserver.analysis.atoms import MASSES_U, Atoms
from slmserver.analysis.response import Response

ATOMS = Atoms(
    mass_u=MASSES_U["Rb87"], depth_mk=1.0, waist_um=1.0, wavelength_nm=850.0, temperature_uk=15.0
)
# The paper's one symbol stands for both the time constant and the length of a refresh.
RESPONSE = Response(refresh_ms=0.01, rise_ms=0.01, fall_ms=0.01)
ATOMS_PER_TRAP = 512


def _atoms(heating_kt: float, survival: float, loss: float, splits: bool) -> dict[str, Any]:
    return {"heating_kt": heating_kt, "survival": survival, "expected_loss": loss, "splits": splits}


FIGURES: dict[str, dict[str, dict[str, Any]]] = {
    "minimal": {},
    "2d": {
        "wgs": {"q_min": 0.118, "phase_step_std_rad": 0.2381, "phase_step_max_rad": 2.4222}
        | _atoms(0.5396, 0.999098, 0.9238, False),
        "wpgs": {"q_min": 0.866, "phase_step_std_rad": 0.0291, "phase_step_max_rad": 0.3801}
        | _atoms(0.2789, 1.0, 0.0, False),
    },
    "3d": {
        "wgs": {"q_min": 0.0335, "phase_step_max_rad": 2.773}
        | _atoms(4.0662, 0.960355, 121.789, True),
        "wpgs": {"q_min": 0.915, "phase_step_max_rad": 0.495} | _atoms(0.2655, 1.0, 0.0, False),
    },
    "interlayer": {
        "wpgs": {"q_min": 0.965, "phase_step_std_rad": 0.0214, "heating_kt": 0.140, "survival": 1.0}
    },
}

#: The layers of the 3d task, by z in um.
LAYERS = {
    "wgs": {
        -30.0: _atoms(6.3054, 0.889038, 113.625, True),
        0.0: _atoms(2.5618, 0.999098, 0.9238, True),
        30.0: _atoms(3.3313, 0.992929, 7.2402, True),
    },
    "wpgs": {
        -30.0: _atoms(0.4540, 1.0, 0.0, False),
        0.0: _atoms(0.1376, 1.0, 0.0, False),
        30.0: _atoms(0.2048, 1.0, 0.0, False),
    },
}

#: The Gaussian field's 1/e radius, in half-widths of the panel, and q_min for each.
BEAM_RADII = (0.5, 1.0, 1.5)
GAUSSIAN_Q_MIN = {
    ("2d", "wgs"): (0.0959, 0.3042, 0.1820),
    ("2d", "wpgs"): (0.8806, 0.8724, 0.8766),
    ("3d", "wgs"): (0.0474, 0.0490, 0.0391),
    ("3d", "wpgs"): (0.8957, 0.9156, 0.9137),
    ("interlayer", "wpgs"): (0.9152, 0.9231, 0.9228),
}
