"""The frames of a move on a GPU: the host queues some ahead, so that the device never waits.

They are the same frames, to the bit, as without batches. If one comes out too uneven, the solver
solves it again alone, drops those behind it, and queues them afresh. After an abort or a fault the
queued frames are dropped unseen.
"""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from slmserver.arrays import Floats, Integers
from slmserver.backends.base import Hologram, Rule, Setpoint
from slmserver.backends.cuda.lane import FrameQueue, Queued
from slmserver.backends.cuda.memory import RING

BATCH = RING // 2  # the most frames in a batch; one batch is queued while the one before is read
# A device this slow gains little from batches, and whatever follows an abort would wait for them.
SLOW_FRAME_S = 0.002


def in_batches(
    queue: FrameQueue,
    rule: Rule,
    last: Hologram,
    frames: Iterable[tuple[Floats, Integers, Setpoint]],
) -> Iterator[Hologram]:
    """Do `Backend.advance_queued` on this queue.

    The first frame goes alone, and then batches double in size. An error in drawing on `frames`,
    or in queueing one, is raised after the frames before it have been yielded.
    """
    remaining, size = iter(frames), 1
    pending: deque[Queued] = deque()
    failure: Exception | None = None
    while True:
        if failure is None and len(pending) < size:
            try:
                for positions_um, origin, setpoint in islice(remaining, size):
                    spot_tables = queue.tabulate(positions_um)
                    previous = pending[-1] if pending else last
                    pending.append(queue.submit(spot_tables, rule, previous, origin, setpoint))
            except Exception as error:
                failure = error
        if not pending:
            break
        began_s = time.perf_counter()
        last = queue.collect(pending.popleft())
        size = min(2 * size, BATCH) if time.perf_counter() - began_s < SLOW_FRAME_S else 1
        yield last
    if failure is not None:
        raise failure
