"""The first start, with a tiny function in the solver's place and a cache of the test's own."""

import builtins
import errno
import importlib.util
import io
import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import filelock
import numba
import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher

from slmserver import compile_progress, compiling
from slmserver.service.process import daemon_process

TINY = """
from slmserver.compiling import REAL, taking

@taking(REAL)
def double(x):
    return 2 * x
"""
# `slmserver serve`, in which the import that would compile the solver compiles `tiny` first.
SERVE = """
import sys

class Hook:
    def find_spec(self, name, *_):
        if name == "slmserver.solver":
            import tiny
            from slmserver.service.process import READY
            print(READY + "nowhere", flush=True)
            sys.exit()

sys.meta_path.insert(0, Hook())
del sys.argv[1:3]
from slmserver.cli import app
app()
"""


def as_a_new_process(monkeypatch):
    monkeypatch.setattr(compile_progress._progress, "_said_s", None)
    monkeypatch.setattr(compiling, "_begun", set())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "tiny.py").write_text(TINY)
    (tmp_path / "serve.py").write_text(SERVE)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    as_a_new_process(monkeypatch)
    return tmp_path / "cache"


def start(cache, name="tiny"):
    """Whether it had to compile."""
    spec = importlib.util.spec_from_file_location("tiny", cache.with_name(f"{name}.py"))
    sys.modules["tiny"] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules["tiny"]
    assert module.double(1.5) == 3
    return bool(module.double.stats.cache_misses)


def test_only_the_first_start_explains_and_later_ones_go_on_counting(cache, caplog, monkeypatch):
    cache.with_name("other.py").write_text(TINY + "# another file")
    ours = {cache.with_name(name) for name in ("tiny.py", "other.py", "never needed.py")}
    cache.with_name("never needed.py").touch()
    monkeypatch.setattr(compiling, "_own_sources", lambda: ours)
    monkeypatch.setattr(compile_progress, "_EVERY_S", 0)
    assert start(cache)
    assert [("done once" in message) for message in caplog.messages[:2]] == [True, False]
    assert all("part 1 of at most 3" in message for message in caplog.messages)

    caplog.clear()
    as_a_new_process(monkeypatch)
    assert start(cache, "other")
    assert set(caplog.messages) == {"compiling for this computer: part 2 of at most 3"}

    caplog.clear()
    as_a_new_process(monkeypatch)
    assert not start(cache)
    assert caplog.messages == []


def test_the_total_takes_in_every_file_with_a_compiled_function():
    import slmserver.analysis.judging
    import slmserver.service.daemon  # noqa: F401

    kernels = [
        value
        for name, module in list(sys.modules.items())
        if name.startswith("slmserver.")
        for value in vars(module).values()
        if isinstance(value, Dispatcher) and isinstance(value._cache, compiling._Cache)
    ]
    assert kernels
    assert {Path(each.py_func.__code__.co_filename) for each in kernels} <= compiling._own_sources()


def test_two_versions_of_numba_keep_their_own_kernels(cache, monkeypatch):
    compiled = []
    for version in ("0.98.0", "0.99.0") * 2:
        monkeypatch.setattr(numba, "__version__", version)
        compiled.append(start(cache))
    assert compiled == [True, True, False, False]


def test_a_start_waits_for_whoever_compiles_and_then_loads(cache, caplog, monkeypatch):
    monkeypatch.setattr(compile_progress, "_EVERY_S", 0.05)
    start(cache)
    (index,) = cache.rglob("*.nbi")
    aside = index.rename(cache / "aside")
    other = filelock.FileLock(index.with_suffix(".lock"), thread_local=False)
    waiting = threading.Event()
    monkeypatch.setattr(compile_progress.log, "filters", [lambda _: waiting.set() or True])

    def finish():
        waiting.wait(60)
        aside.rename(index)
        other.release()

    other.acquire()
    (thread := threading.Thread(target=finish)).start()
    assert not start(cache)
    thread.join()
    assert "waiting for another process" in caplog.messages[-1]

    monkeypatch.setattr(compile_progress, "_PATIENCE_S", 0.1)
    index.unlink()
    with other:  # for ever, as by a suspended process
        assert start(cache)


def test_an_unwritable_cache_gets_one_line(cache, caplog):
    cache.write_text("a file in the folder's place, which stops an administrator too")
    assert start(cache)
    assert start(cache)
    (line,) = (r.getMessage() for r in caplog.records if r.levelno > logging.WARNING)
    assert str(cache) in line
    assert "NUMBA_CACHE_DIR" in line


def forbid_as_on_windows(cache, monkeypatch):
    """Deny writing to the cache, which `os.access` does not see there. Windows itself is not run.

    The lock is that of filelock 3.13 for Windows, which takes a denied file for one that is held.
    """

    def denying(real):
        def denied(file, mode="r", *more, **options):
            writes = mode & os.O_RDWR if isinstance(mode, int) else set(mode) & set("wax+")
            if writes and "opener" not in options and str(file).startswith(str(cache)):
                attempts.append(file)
                assert len(attempts) < 20, "it goes on trying"
                raise PermissionError(errno.EACCES, "Access is denied", str(file))
            return real(file, mode, *more, **options)

        return denied

    def never_acquired(self, *_, **__):
        attempts.append(self.lock_file)
        assert len(attempts) < 20, "it goes on waiting"
        raise filelock.Timeout(self.lock_file)

    attempts, windows = [], SimpleNamespace(**vars(os) | {"name": "nt"})
    for module in (builtins, io, os):
        monkeypatch.setattr(module, "open", denying(module.open))
    windows.open = os.open
    monkeypatch.setattr(caching, "os", windows)
    monkeypatch.setattr(tempfile, "_os", windows)
    monkeypatch.setattr(filelock.FileLock, "acquire", never_acquired)


def test_a_forbidden_cache_on_windows_gets_one_line_and_no_wait(cache, caplog, monkeypatch):
    forbid_as_on_windows(cache, monkeypatch)
    assert start(cache)
    (line,) = (r.getMessage() for r in caplog.records if r.levelno > logging.WARNING)
    assert "Access is denied" in line
    assert "NUMBA_CACHE_DIR" in line
    assert "waiting" not in caplog.text


def test_a_full_cache_that_can_only_be_read_is_used_in_silence(cache, caplog, monkeypatch):
    start(cache)
    caplog.clear()
    forbid_as_on_windows(cache, monkeypatch)
    assert not start(cache)
    assert caplog.messages == []


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_cache_that_was_cut_short_is_mended(cache, ending):
    start(cache)
    (file,) = cache.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert start(cache)
    assert not start(cache)


@pytest.mark.slow
def test_a_quiet_daemon_tells_its_parent(cache, caplog):
    with daemon_process(quiet=True, python=[sys.executable, str(cache.with_name("serve.py"))]):
        assert caplog.messages[0].startswith("the daemon: compiling")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="systemd's socket")
def test_serve_logs_it_and_asks_systemd_for_time(cache):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(cache.with_name("notify")))
        result = subprocess.run(
            [sys.executable, cache.with_name("serve.py"), "-m", "slmserver", "serve", "--log-json"],
            env=os.environ | {"NOTIFY_SOCKET": address},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert systemd.recv(100, socket.MSG_DONTWAIT) == b"EXTEND_TIMEOUT_USEC=300000000"
    assert "compiling" in json.loads(result.stderr.splitlines()[0])["event"]
    assert result.stdout == "slmserver ready on nowhere\n"
