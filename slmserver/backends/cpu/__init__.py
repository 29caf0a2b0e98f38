"""The row-fused CPU path; docs/solver.md explains it."""

from slmserver.backends.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]
