"""Seeded property tests of the protocol, the daemon's states and the file readers."""

import io
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from PIL import Image

import oracle
from daemons import SMALL
from slmclient import RequestError, calibration_files, trapfiles
from slmserver.config.tables import load_config
from slmserver.service.state.file import StateError, read_state
from slmserver.service.wire.arguments import OPS
from slmserver.solver import Optics, Solver

TRAPS_UM = oracle.grid(3, 2, 20.0)


def seeded(examples, **more):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        **more,
    )


@pytest.fixture
def slm_config():
    return SMALL


NUMBERS = st.floats() | st.integers(-(2**63), 2**64 - 1) | st.integers(-2, 40)
SCALARS = st.none() | st.booleans() | NUMBERS | st.text(max_size=4) | st.binary(max_size=8)
PACKED = st.fixed_dictionaries(
    {"dtype": st.sampled_from(["f8", "u1", "bool", "O"]), "shape": SCALARS, "data": SCALARS}
)
VALUES = st.recursive(SCALARS | PACKED, lambda inner: st.lists(inner, max_size=6), max_leaves=12)
ROWS = st.integers(2, 4).flatmap(
    lambda n: st.lists(st.lists(NUMBERS, min_size=n, max_size=n), min_size=1, max_size=6)
)
VALID = {
    "set_traps": {"positions_um": TRAPS_UM.tolist()},
    "move": {"positions_um": (TRAPS_UM + 1).tolist(), "prepare": True},
    "rearrange": {"occupied": [1] * 6, "target_um": [[0, 0]], "prepare": True},
    "feedback": {"intensities": [1] * 6},
    "show_mask": {"shape": [64, 96], "data": bytes(range(256)) * 24},
}


@st.composite
def requests(draw):
    op = draw(st.sampled_from(sorted(OPS.keys() - {"wait"})))
    keys = st.sampled_from(
        ["id", *sorted(OPS[op].model_fields.keys() - {"fade_frames", "step_um"})]
    )
    values = VALUES | ROWS | st.lists(NUMBERS, min_size=6, max_size=6)
    return {"op": op, **VALID.get(op, {}), **draw(st.dictionaries(keys, values, max_size=2))}


@pytest.mark.slow
def test_any_request_gets_a_reply_and_a_refusal_changes_nothing(slm_rig, connect):
    peer, client = connect(slm_rig.endpoint), slm_rig.client

    @seeded(500)
    @given(requests() | VALUES | st.binary(min_size=1, max_size=20).map(bytearray))
    def check(request):
        client.release(force=True)
        client.abort()
        client.calibrate(revert=client.get_calibration()["changed"])
        before = client.set_traps(TRAPS_UM).frame
        reply = peer.ask(
            bytes(request) if isinstance(request, bytearray) else msgpack.packb(request)
        )
        if not reply["ok"]:
            assert reply["error"]["code"] != "internal_error", reply
            assert client.status().frame == before
        assert np.ptp(slm_rig.slm.frames[-1].mask) or request["op"] == "set_traps"

    check()


@pytest.mark.slow
def test_any_order_of_requests_keeps_the_solver_and_the_panel_in_step(slm_rig):
    client, slm = slm_rig.client, slm_rig.slm

    def attempt(call, *arguments, **keys):
        try:
            return call(*arguments, **keys)
        except RequestError as error:
            assert error.code not in ("internal_error", "driver_error"), error  # noqa: PT017

    class Daemon(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            client.abort()
            client.set_traps(TRAPS_UM)
            self.moves = [client.move(TRAPS_UM + 2, prepare=True)]

        @rule(shift=st.integers(0, 3))
        def set_traps(self, shift):
            attempt(client.set_traps, TRAPS_UM + shift)

        @rule(shift=st.integers(0, 6), prepare=st.booleans())
        def move(self, shift, prepare):
            if move := attempt(client.move, TRAPS_UM + shift, prepare=prepare, frame_period_ms=1):
                self.moves.append(move)

        @rule(trigger=st.sampled_from(["software", "hardware", "none"]), each_frame=st.booleans())
        def arm(self, trigger, each_frame):
            attempt(client.arm, self.moves[-1], trigger, each_frame=each_frame)

        @rule(op=st.sampled_from(["trigger", "abort", "reset"]))
        def plain(self, op):
            attempt(getattr(client, op))

        @rule()
        def edge(self):
            slm.trigger()

        @rule(back=st.integers(1, 2))
        def discard(self, back):
            attempt(client.abort, self.moves[-back:][0])

        @invariant()
        def in_step(self):
            if (status := client.status()).state == "idle":
                assert status.frame == slm.frames[-1].number
                traps = client.get_traps()
                field = np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad)
                np.testing.assert_allclose(slm.field(traps.positions_um), field, rtol=2e-3)

        def teardown(self):
            client.abort()
            self.in_step()

    run_state_machine_as_test(Daemon, settings=seeded(25, stateful_step_count=25))


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


GREYS = np.arange(12, dtype="u1").reshape(3, 4)
SAMPLES = [
    b"x_um,y_um,intensity,id\n1.5,2,1,0\n-3,4e0,2,7\n",
    b'{"positions_um": [[1, 2], [3, 4]], "ids": [1, 2]}',
    b"occupied\n1\n0\ntrue\n",
    b"Y/X,0,1\n0,5,1023\n1,7,8\n",
    b"grey;phase (waves)\n0;0\n255;1,1\n",
    b"[slm]\nwidth = 64\n[calibration]\ncorrection_file = 'a.bmp'\nzernike_waves = [[2, 0, 0.1]]\n",
    saved(lambda file: np.save(file, GREYS)),
    saved(lambda file: Image.fromarray(GREYS).save(file, "PNG")),
    saved(lambda file: Image.fromarray(GREYS).save(file, "BMP")),
]
READERS = [
    trapfiles.read_traps,
    trapfiles.read_occupied,
    trapfiles.read_intensities,
    calibration_files.read_correction_waves,
    calibration_files.read_beam_amplitude,
    calibration_files.read_phase_table_rad,
    calibration_files.read_mask,
    load_config,
]


@st.composite
def spoilt(draw, samples):
    data = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.integers(0, 3)) :]
    return data


@pytest.mark.filterwarnings("ignore::slmclient.FileWarning")
@pytest.mark.slow
def test_a_reader_reads_a_spoilt_file_or_names_it(tmp_path):
    path = tmp_path / "spoilt"

    @seeded(400)
    @given(spoilt(SAMPLES))
    def check(data):
        path.write_bytes(data)
        for read in READERS:
            try:
                read(path)
            except ValueError as error:
                assert str(path) in str(error)  # noqa: PT017

    check()


def test_a_spoilt_state_is_refused_or_whole():
    data = (Path(__file__).parent / "data/state-v1/state.npz").read_bytes()
    solver = Solver(Optics(width=96, height=64), backend="cpu")
    whole = read_state(data, solver)

    def content(state):
        frames = [
            (f.mask, f.ids, f.positions_um, f.spots, f.aim.gains)
            for f in (state.shown, state.loading)
        ]
        return frames, state.measured, state.layers

    @seeded(200)
    @given(spoilt([data]))
    def check(spoilt_data):
        with suppress(StateError):
            np.testing.assert_equal(content(read_state(spoilt_data, solver)), content(whole))

    check()
