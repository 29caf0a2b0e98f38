"""For `slmctl tune --camera config/flawed_camera.py:grab`, with flawed.toml being served."""

from pathlib import Path

from slmserver.testing import simulated_camera

grab = simulated_camera(Path(__file__).with_name("flawed.toml"), angle_deg=20, mirrored=True)
