"""The GPU back ends; docs/gpu.md explains them."""

from slmserver.backends.cuda.backend import CudaBackend

__all__ = ["CudaBackend"]
