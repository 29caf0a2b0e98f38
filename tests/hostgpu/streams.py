"""CuPy's streams, events, graphs, memory pool and pinned memory, for the stand-in.

Work on a stream runs as late as CUDA allows: when the host waits for it. So a result that is read
too early is garbage, and a buffer that is reused too early spoils the frame that needed it.
"""

import ctypes
import weakref
from collections import defaultdict, deque

# CuPy refuses the transfers and cuBLAS, and CUDA the waits. The rest would pass, and then go wrong:
# a graph keeps no hold on memory from the pool, and an event in a capture cannot be waited for.
NOT_IN_A_CAPTURE = {"upload", "download", "blas", "wait", "graph", "allocate", "compile", "event"}


class Stream:
    def __init__(self, gpu, non_blocking=False):
        self.gpu, self.pending = gpu, deque()
        self.captured, self.spoilt = None, False

    def __enter__(self):
        self.gpu.thread.streams = [*getattr(self.gpu.thread, "streams", []), self]

    def __exit__(self, *exception):
        self.gpu.thread.streams.pop()

    def admit(self, kind):
        if self.captured is not None and (self.spoilt or kind in NOT_IN_A_CAPTURE):
            self.spoilt = True
            raise RuntimeError(f"cudaErrorStreamCaptureUnsupported: {kind} during a capture")

    def put(self, work):
        (self.pending if self.captured is None else self.captured).append(work)

    def run_until(self, done):
        while self.pending and not done():
            try:
                self.pending.popleft()()
            except Exception:
                self.pending.clear()
                raise

    def synchronize(self):
        self.gpu.record("wait")
        self.run_until(lambda: False)

    def begin_capture(self, mode=None):
        assert self.captured is None
        self.gpu.record("capture")
        self.captured, self.spoilt = [], False

    def end_capture(self):
        nodes, self.captured = self.captured, None
        assert nodes is not None
        if self.spoilt:
            raise RuntimeError("cudaErrorStreamCaptureInvalidated")
        return Graph(self.gpu, self.gpu.edit_graph(nodes))


class Graph:
    def __init__(self, gpu, nodes):
        self.gpu, self.nodes = gpu, nodes

    def launch(self, stream=None):
        self.gpu.record("graph", len(self.nodes))
        self.gpu.stream.pending.extend(self.nodes)


class Event:
    def __init__(self, gpu, disable_timing=False):
        self.gpu, self.stream, self.recorded, self.reached = gpu, None, 0, 0

    def record(self, stream=None):
        self.stream, self.recorded = self.gpu.stream, self.recorded + 1
        self.stream.admit("event")
        self.stream.put(lambda number=self.recorded: setattr(self, "reached", number))

    def synchronize(self):
        self.gpu.record("wait")
        self.stream.run_until(lambda: self.reached == self.recorded)


class MemoryPool:
    """It only counts. As in CuPy's, a freed block waits for the stream that it was made for."""

    def __init__(self):
        self._free, self.total_bytes = defaultdict(list), 0

    def counted(self, array, stream):
        free = self._free[stream]
        if array.nbytes in free:
            free.remove(array.nbytes)
        else:
            self.total_bytes += array.nbytes
        weakref.finalize(array, free.append, array.nbytes)
        return array

    def free_all_blocks(self):
        for free in self._free.values():
            while free:
                self.total_bytes -= free.pop()


class PinnedMemory:
    def __init__(self, gpu, size, flags=0):
        gpu.record("allocate")
        self.bytes = (ctypes.c_ubyte * size)()
        ctypes.memset(self.bytes, 255, size)
        self.ptr, self.size = ctypes.addressof(self.bytes), size
        gpu.pinned[self.ptr] = size
        weakref.finalize(self, gpu.pinned.pop, self.ptr)


def pinned_pointer(mem, offset):
    """Like CuPy's, it is a buffer but no array, and keeps its memory alive."""
    pointer = (ctypes.c_ubyte * (mem.size - offset)).from_address(mem.ptr + offset)
    pointer.mem, pointer.ptr, pointer.size = mem, mem.ptr + offset, lambda: mem.size - offset
    return pointer
