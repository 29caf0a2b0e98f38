import threading
import time

from slmserver.backends.cpu.backend import CpuPropagator


class Gate:
    """Holds up calls of a method until it is opened, and can make the first of them fail."""

    def __init__(self, monkeypatch, owner, name, error=None):
        self.entered, self.opened = threading.Semaphore(0), threading.Event()
        real, errors = getattr(owner, name), [error] if error else []

        def held(*arguments, **keys):
            self.entered.release()
            assert self.opened.wait(60)
            if errors:
                raise errors.pop()
            return real(*arguments, **keys)

        monkeypatch.setattr(owner, name, held)

    def wait_for_a_call(self):
        assert self.entered.acquire(timeout=60)


def until(condition):
    """Wait for something that another thread or process is about to do."""
    for _ in range(12_000):
        if result := condition():
            return result
        time.sleep(0.005)
    raise AssertionError("it never happened")


def spoil_the_drive(monkeypatch):
    """Every frame on the CPU starts from a drive of NaN, and goes through the real sweeps."""
    advance = CpuPropagator.advance

    def spoilt(self, rule, last, *more):
        if last:  # which a single sweep does without
            last = last._replace(spots=last.spots._replace(drive=last.spots.drive * float("nan")))
        return advance(self, rule, last, *more)

    monkeypatch.setattr(CpuPropagator, "advance", spoilt)
