import os
import sys

import msgpack
import pytest
import zmq

import hostgpu
from slmserver.backends import GPU_BACKENDS, HOST_BACKENDS, BackendError
from slmserver.backends.cuda.device import Device
from slmserver.compiling import cache_folder


def _has_gpu():
    try:
        Device()
    except BackendError:
        return False
    return True


HAS_GPU = _has_gpu()


def pytest_configure():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "gpu" in item.fixturenames:  # the stand-in runs each of a kernel's threads in turn
            item.add_marker(pytest.mark.slow)


def pytest_report_header():
    return (
        f"GPU: {'yes' if HAS_GPU else 'none, so the CUDA back ends run on the host stand-in only'}"
    )


@pytest.fixture(autouse=True)
def own_state_home(tmp_path_factory, monkeypatch):
    """No daemon of a test may find the user's saved state."""
    for name in ("XDG_STATE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(name, str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture(autouse=True)
def no_recovery_unasked(monkeypatch):
    """It writes the last mask again, which would add a frame to a test that ran slowly."""
    monkeypatch.setattr("slmserver.service.loop.panel.FIRST_RETRY_S", 1e3)


@pytest.fixture
def need():
    """Skip a test whose tools are missing, except in the full check, which must have them all."""

    def need(present, what):
        if not present:
            (pytest.fail if os.environ.get("SLM_FULL_CHECK") else pytest.skip)(f"needs {what}")

    return need


@pytest.fixture(scope="session")
def kernel_folder(tmp_path_factory):
    """Builds are filed by their source beside Numba's, and shared by workers and checkouts."""
    try:
        (folder := cache_folder() / "test-kernels").mkdir(parents=True, exist_ok=True)
    except OSError:
        return tmp_path_factory.mktemp("kernels")
    return folder


@pytest.fixture
def gpu(need, kernel_folder, monkeypatch):
    """The host stand-in, in CuPy's place."""
    need(hostgpu.AVAILABLE, "g++ on x86-64 Linux")
    gpu = hostgpu.HostGpu(kernel_folder)
    for name, module in gpu.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    return gpu


_PASSED = set()


@pytest.fixture
def checked_gpu(gpu, monkeypatch):
    """The stand-in, where a start-up check that has passed for the same set-up is not repeated."""
    from slmserver.backends import startup

    check = startup.check_gpu

    def check_once(trusted, backend, optics, method):
        layers = optics.calibration.digest
        setup = backend.name, backend.why_no_graph, *optics.settings().values(), layers, method
        if setup not in _PASSED:
            check(trusted, backend, optics, method)
            assert backend.why_no_graph == setup[1]
            _PASSED.add(setup)

    monkeypatch.setattr(startup, "check_gpu", check_once)
    return gpu


@pytest.fixture(
    params=[
        *HOST_BACKENDS,
        *(pytest.param(f"{name} on host", marks=pytest.mark.slow) for name in GPU_BACKENDS),
        *GPU_BACKENDS * HAS_GPU,
    ]
)
def backend(request):
    """Every back end's name in turn: tests that take this are the contract."""
    if request.param.endswith(" on host"):
        request.getfixturevalue("checked_gpu")
    return request.param.removesuffix(" on host")


@pytest.fixture
def slm_config():
    return {"slm": {"width": 256, "height": 192}, "solver": {"backend": "cpu"}}


class Peer:
    """A bare socket, as a program in another language would use."""

    def __init__(self, endpoint, kind):
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.linger, self.socket.rcvtimeo, self.socket.sndtimeo = 0, 60_000, 60_000
        self.socket.connect(endpoint)

    def send(self, request):
        self.socket.send(request if isinstance(request, bytes) else msgpack.packb(request))

    def receive(self):
        return msgpack.unpackb(self.socket.recv_multipart()[-1])

    def ask(self, request):
        self.send(request)
        return self.receive()


@pytest.fixture
def connect():
    peers = []

    def connect(endpoint, kind=zmq.REQ):
        peers.append(Peer(endpoint, kind))
        return peers[-1]

    yield connect
    for peer in peers:
        peer.socket.close()
