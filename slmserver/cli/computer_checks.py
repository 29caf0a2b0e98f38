"""The part of `slmserver selftest` that depends on the lab's operating system and panel."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zmq
from structlog.testing import capture_logs

from slmclient import Client, NoReplyError
from slmserver.backends.cpu.backend import usable_cores
from slmserver.config.assembly import doubts, driver_opener, optics_and_calibration
from slmserver.config.tables import Config
from slmserver.service.process import daemon_process
from slmserver.service.state.folder import claimed_folder
from slmserver.service.wire.access import make_keys
from slmserver.solver import Solver

Findings = dict[str, Any]

_PACKAGES = ("slmserver", "numpy", "numba", "pyzmq", "pygame-ce")
_SMALL = 'slm = {width = 96, height = 64}\nsolver.backend = "cpu"\ndriver.frame_period_ms = 0.0'
_TRAPS_UM = np.array([[10.0, 10.0], [30.0, -20.0]])
_PATIENCE_S = 60.0
_REFUSAL_S = 0.5
_WRITES = 30


class _Failed(Exception):
    pass


def versions() -> dict[str, str]:
    python = f"{platform.python_version()}{' in a venv' * (sys.prefix != sys.base_prefix)}"
    return {
        "system": f"{platform.platform()}, {usable_cores()} cores",
        "python": python,
        **{name: version(name) for name in _PACKAGES},
        "libzmq": zmq.zmq_version(),
    }


def chosen(panel: Config | None) -> dict[str, Callable[[], Findings]]:
    """The checks by name. Only with `panel` does one of them open a real driver."""
    checks = {"keys": _keys, "saved_state": _saved_state, "restart": _restart, "pacing": _pacing}
    return {**checks, **({"driver": partial(_driver, panel)} if panel else {})}


def attempt(check: Callable[[], Findings]) -> Findings:
    """Whatever goes wrong is a finding, and the other checks still run."""
    try:
        return {"result": "passed", **check()}
    except _Failed as error:
        return {"result": "FAILED", "reason": str(error)}
    except Exception as error:
        return {"result": "FAILED", "reason": f"{type(error).__name__}: {error}"}


def as_text(computer: dict[str, str], checks: dict[str, Findings]) -> str:
    """Plain lines, which survive being pasted."""
    lines = [f"{name:<13}{text}" for name, text in computer.items()]
    for name, findings in checks.items():
        lines.append(f"{name:<13}{findings['result']}")
        lines += [
            f"{'':<13}{key}: {_plain(value)}"
            for key, value in findings.items()
            if key != "result" and value
        ]
    return "\n".join(lines)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {number:.4g}" for key, number in value.items())
    return "; ".join(value) if isinstance(value, list) else str(value)


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise _Failed(problem)


@contextmanager
def _folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="slmserver-", ignore_cleanup_errors=True) as name:
        yield Path(name)


@contextmanager
def _client(*options: str, keys: Path | None = None) -> Iterator[Client]:
    """Of a new daemon."""
    with (
        daemon_process(*options, config=_SMALL, quiet=True) as (endpoint, _),
        Client(endpoint, _PATIENCE_S, keys=keys) as client,
    ):
        yield client


def _keys() -> Findings:
    with _folder() as folder:
        allowed, withdrawn = make_keys(folder, ["allowed", "withdrawn"])
        (folder / "allowed" / "withdrawn.key").unlink()
        with _client("--keys", str(folder), keys=allowed) as client:
            client.set_traps(_TRAPS_UM)
            with Client(client.endpoint, _REFUSAL_S, keys=withdrawn) as other:
                try:
                    other.status()
                except NoReplyError:
                    return {}
    raise _Failed("a client whose key was withdrawn got in")


def _saved_state() -> Findings:
    with _folder() as folder:
        with _client("--state-dir", str(folder)) as client:
            client.set_traps(_TRAPS_UM)
            mask = client.get_mask()
            for _ in range(2):  # the second time replaces a file
                client.save_pattern("selftest", overwrite=True)
            # Windows ends this daemon with no chance to save.
            deadline_s = time.monotonic() + _PATIENCE_S
            while not (folder / "state.npz").exists():
                _require(not (faults := client.status().faults), "; ".join(faults.values()))
                _require(time.monotonic() < deadline_s, "the state was never saved")
                time.sleep(0.05)
        with _client("--state-dir", str(folder)) as client:
            _require(np.array_equal(client.get_mask(), mask), "another mask came back")
            client.load_pattern("selftest")
    return {}


def _restart() -> Findings:
    with _client() as client:
        client.set_traps(_TRAPS_UM)
        mask, boot_id = client.get_mask(), client.status().boot_id
        client.recover(restart=True)
        deadline_s = time.monotonic() + _PATIENCE_S
        while _boot_id(client) in (None, boot_id):
            _require(time.monotonic() < deadline_s, "the daemon did not come back")
            time.sleep(0.05)
        _require(np.array_equal(client.get_mask(), mask), "another mask came back")
    return {}


def _boot_id(client: Client) -> str | None:
    try:
        return client.status(timeout_s=1).boot_id
    except NoReplyError:
        return None


def _pacing() -> Findings:
    findings = {}
    with _client() as client:
        for period_ms, frames in ((1.0, 500), (10.0, 50)):
            client.set_traps(_TRAPS_UM)
            move = client.move(_TRAPS_UM + [20, 0], step_um=20 / frames, prepare=True)
            client.arm(move, "software", frame_period_ms=period_ms)
            client.trigger()
            record = client.wait(timeout_s=_PATIENCE_S)
            _require(record.outcome == "done", f"a move ended as {record.outcome}: {record.reason}")
            findings[f"every_{period_ms:g}_ms"] = {
                "frames": record.frames,
                "late": record.late_frames,
                **_spread(np.diff(record.frame_times_ms)),
            }
    return findings


def _driver(config: Config) -> Findings:
    """Holograms of 100 traps that creep sideways, so that no one place gets much of the light."""
    optics, calibration = optics_and_calibration(config)
    open_driver = driver_opener(config, optics, calibration)
    solver = Solver(optics, calibration=calibration, backend="cpu")
    grid = np.indices((10, 10, 1)).reshape(3, -1).T
    start_um = optics.field_of_view_um * (grid / 50 + [0.05, 0.05, 0]) - solver.optics.offset_um
    step_um = solver.optics.spot_width_um * [0.1, 0, 0]
    masks = [solver.update(start_um + k * step_um).mask.copy() for k in range(1 + _WRITES)]

    times_ms = []
    # A daemon that is running on this config has the folder, and the panel.
    with claimed_folder(config.server), capture_logs() as logged, open_driver() as driver:
        for mask in masks:
            began_s = time.perf_counter()
            driver.write(mask)
            times_ms.append(1e3 * (time.perf_counter() - began_s))
            driver.poll()
    return {
        "name": config.slm.driver,
        "write": {"first_ms": times_ms[0], **_spread(times_ms[1:])},
        "warnings": doubts(config) + [line["event"] for line in logged],
    }


def _spread(times_ms: Any) -> dict[str, float]:
    return {"median_ms": float(np.median(times_ms)), "longest_ms": float(np.max(times_ms))}
