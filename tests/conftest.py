import msgpack
import pytest
import zmq


@pytest.fixture
def slm_config():
    return {"slm": {"width": 256, "height": 192}}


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
