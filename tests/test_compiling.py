"""The first start, with a tiny function in the solver's place and a cache of the test's own."""

import importlib.util
import json
import logging
import os
import socket
import subprocess
import sys
import threading

import filelock
import pytest

from slmserver import compile_progress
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


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "tiny.py").write_text(TINY)
    (tmp_path / "serve.py").write_text(SERVE)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compile_progress._progress, "_said_s", None)
    return tmp_path / "cache"


def start(cache):
    """Whether it had to compile."""
    spec = importlib.util.spec_from_file_location("tiny", cache.with_name("tiny.py"))
    sys.modules["tiny"] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules["tiny"]
    assert module.double(1.5) == 3
    return bool(module.double.stats.cache_misses)


def test_the_first_start_says_so_and_the_second_is_silent(cache, caplog, monkeypatch):
    monkeypatch.setattr(compile_progress, "_EVERY_S", 0)
    assert start(cache)
    assert "done once" in caplog.messages[0]
    counts = [int(message.split()[-1]) for message in caplog.messages[1:]]
    assert counts[-1] == counts[0] + 1
    caplog.clear()
    assert not start(cache)
    assert caplog.messages == []


def test_a_start_waits_for_whoever_compiles_and_then_loads(cache, caplog, monkeypatch):
    monkeypatch.setattr(compile_progress, "_EVERY_S", 0.05)
    start(cache)
    (index,) = cache.glob("*/*.nbi")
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


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_cache_that_was_cut_short_is_mended(cache, ending):
    start(cache)
    (file,) = cache.glob(f"*/*.{ending}")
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
