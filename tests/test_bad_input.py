import random
import re

import msgpack
import numpy as np
import pytest

import oracle
from slmserver.solver import Optics, Solver
from slmserver.solver.traps import MAX_TRAPS

GOOD = [[1.0, 2.0], [10.0, 20.0], [-30.0, 5.0]]
EDGE_UM = Optics().field_of_view_um / 2
NAN, INF = float("nan"), float("inf")


def traps(positions_um=GOOD, **more):
    return {"op": "set_traps", "positions_um": positions_um, **more}


def packed(**changes):
    return traps({"dtype": "float64", "shape": [3, 2], "data": np.array(GOOD).tobytes()} | changes)


def many(count):
    return packed(dtype="float32", shape=[count, 2], data=bytes(8 * count))


CASES = {
    "json": (b'{"op": "status"}', "bad_request", "not one msgpack map"),
    "empty": (b"", "bad_request", "not one msgpack map"),
    "cut short": (msgpack.packb(traps())[:-3], "bad_request", "not one msgpack map"),
    "bad utf-8": (b"\x81\xa2op\xa1\xff", "bad_request", "not one msgpack map"),
    "deep": (b"\x91" * 100_000, "bad_request", "not one msgpack map"),
    "number key": ({1: 2}, "bad_request", "string keys"),
    "list": ([1, 2], "bad_request", "must be a msgpack map"),
    "ext": (traps(msgpack.ExtType(1, b"x")), "bad_request", "ext type"),
    "list id": ({"op": "status", "id": [1]}, "bad_request", "id must be"),
    "no op": ({}, "unknown_op", "no op; choose from status"),
    "op": ({"op": "settraps"}, "unknown_op", "'settraps'; did you mean set_traps"),
    "list op": ({"op": ["status"]}, "unknown_op", "unknown op"),
    "key": (traps(amplitude=[1, 1, 1]), "unknown_key", "'amplitude'; did you mean amplitudes"),
    "no positions": ({"op": "set_traps"}, "bad_traps", "positions_um: there are no traps"),
    "no traps": (traps([]), "bad_traps", "positions_um: there are no traps"),
    "nan": (traps([[1, 2], [3, NAN]]), "bad_traps", "positions_um: trap 1 has y = nan"),
    "inf": (traps([[1, 2, INF]]), "bad_traps", "positions_um: trap 0 has z = inf"),
    "ragged": (
        traps([[1, 2], [3, 4], [5, 6, 7]]),
        "bad_traps",
        "positions_um: trap 2 has 3 values",
    ),
    "bare entry": (traps([[1, 2], 3]), "bad_traps", "positions_um: trap 1 has a single value"),
    "four columns": (
        traps([[1, 2, 3, 4]]),
        "bad_traps",
        "positions_um: must be N x 2 .* not 1 x 4",
    ),
    "flat": (traps([1, 2, 3, 4]), "bad_traps", "positions_um: must be N x 2"),
    "nested": (traps([[[1, 2]]]), "bad_traps", r"positions_um: trap 0 has \[1, 2\]"),
    "text": (traps([[1, 2], ["3", 4]]), "bad_traps", "positions_um: trap 1 has '3'"),
    "all text": (traps("1,2"), "bad_traps", "positions_um: must hold real numbers"),
    "bool": (traps([[1, 2], [True, 4]]), "bad_traps", "positions_um: trap 1 has True"),
    "nil": (traps([[1, None]]), "bad_traps", "positions_um: trap 0 has None"),
    "timestamp": (traps(msgpack.Timestamp(1)), "bad_traps", "positions_um: must hold real"),
    "outside": (traps([[1, 2], [0, -96.5]]), "bad_traps", "trap 1 has y = -96.5.* field of view"),
    "far z": (traps([[1, 2, 3e4]]), "bad_traps", "trap 0 has z = 30000.* field of view"),
    "coincident": (
        traps([*GOOD, GOOD[1]]),
        "bad_traps",
        "positions_um: trap 3 coincides with trap 1",
    ),
    "all but": (traps([[1, 2], [1, 2 + 1e-6]]), "bad_traps", "trap 1 coincides with trap 0"),
    "aliases": (traps([[EDGE_UM, 2], [-EDGE_UM, 2]]), "bad_traps", "trap 1 coincides with trap 0"),
    "a heap": (many(MAX_TRAPS), "bad_traps", "coincides"),
    "few amplitudes": (
        traps(amplitudes=[1, 1]),
        "bad_traps",
        "amplitudes: .* each of 3 traps, not 2",
    ),
    "one amplitude": (traps(amplitudes=1), "bad_traps", "amplitudes: .* each of 3 traps"),
    "negative": (traps(amplitudes=[1, 1, -2]), "bad_traps", "amplitudes: trap 2 has -2"),
    "nan amplitude": (traps(amplitudes=[1, NAN, 1]), "bad_traps", "amplitudes: trap 1 has nan"),
    "all zero": (traps(amplitudes=[0, 0, 0]), "bad_traps", "amplitudes: all are zero"),
    "many ids": (traps(ids=[1, 2, 3, 4]), "bad_traps", "ids: .* each of 3 traps, not 4"),
    "same id": (traps(ids=[8, 9, 8]), "bad_traps", "ids: trap 2 has id 8, a duplicate of trap 0"),
    "half id": (traps(ids=[1, 2.5, 3]), "bad_traps", "ids: trap 1 has 2.5"),
    "huge id": (traps(ids=[1, 2, 2**64 - 1]), "bad_traps", "ids: trap 2 .* beyond"),
    "inf id": (traps(ids=[1, INF, 3]), "bad_traps", "ids: trap 1 .* beyond"),
    "object dtype": (packed(dtype="O"), "bad_traps", "positions_um: dtype 'O'"),
    "complex dtype": (packed(dtype="complex64"), "bad_traps", "positions_um: dtype 'complex64'"),
    "short data": (packed(data=b"1234"), "bad_traps", "needs 48 bytes of data, not 4 bytes"),
    "negative shape": (packed(shape=[-1, 2]), "bad_traps", "positions_um: shape"),
    "extra key": (packed(order="F"), "bad_traps", "exactly the keys"),
    "too many": (many(MAX_TRAPS + 1), "bad_traps", "positions_um: there are 25001 traps"),
    "too many bytes": (many(10**6), "too_large", "positions_um may hold at most 25000"),
    "too many lists": (traps([[]] * 10**6), "too_large", "positions_um may hold at most 25000"),
}


@pytest.mark.parametrize(("request_", "code", "message"), CASES.values(), ids=CASES)
def test_a_refusal_names_the_cause_and_changes_nothing(slm_rig, connect, request_, code, message):
    slm_rig.client.set_traps(GOOD)
    reply = connect(slm_rig.endpoint).ask(request_)
    assert (reply["ok"], reply["error"]["code"]) == (False, code)
    assert re.search(message, reply["error"]["message"]), reply
    assert len(slm_rig.slm.frames) == slm_rig.client.status().frame == 1

    undisturbed, next_um = (
        Solver(Optics(width=256, height=192), backend="cpu"),
        [*np.add(GOOD, 0.1), [50, 50]],
    )
    undisturbed.update(GOOD)
    slm_rig.client.set_traps(next_um)
    np.testing.assert_array_equal(slm_rig.client.get_mask(), undisturbed.update(next_um).mask)


def test_a_request_in_two_frames(slm_rig, connect):
    peer = connect(slm_rig.endpoint)
    peer.socket.send_multipart([msgpack.packb({"op": "status"}), b"more"])
    assert peer.receive()["error"]["message"] == "a request is one frame, not 2"


def test_damaged_requests_are_applied_or_refused_but_never_a_fault(slm_rig, connect):
    peer, rng = connect(slm_rig.endpoint), random.Random(0)
    originals = [
        traps(oracle.scattered(4).tolist(), amplitudes=[1.0, 2, 3, 0.5], ids=[4, 3, 2, 1], id=1),
        packed(),
    ]
    codes = []
    for _ in range(1500):
        message = bytearray(msgpack.packb(rng.choice(originals)))
        for _ in range(rng.randint(1, 3)):
            message[rng.randrange(len(message))] = rng.randrange(256)
        reply = peer.ask(bytes(message))
        codes.append("ok" if reply["ok"] else reply["error"]["code"])
    assert set(codes) == {"ok", "bad_request", "unknown_op", "unknown_key", "bad_traps"}
    assert slm_rig.client.status().frame == codes.count("ok")
