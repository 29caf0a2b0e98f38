"""The row-fused CPU back end; docs/internals/cpu-backend.md explains it."""

from slmserver.backends.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]
