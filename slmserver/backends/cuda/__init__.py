"""The GPU back ends; docs/internals/gpu-backend.md explains them."""

from slmserver.backends.cuda.backend import CudaBackend

__all__ = ["CudaBackend"]
