"""The frames of a move on a GPU: the host queues some ahead, so that the device never waits."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from slmserver.backends.base import NO_SPOTS, Spots
from slmserver.backends.cuda.lane import Queued
from slmserver.backends.cuda.memory import RING
from slmserver.solver.aim import Aim, Order
from slmserver.solver.frame import Frame, Handover
from slmserver.solver.traps import Traps

BATCH = RING // 2  # one is queued while the one before is read
# A device this slow gains little from batches, and whatever follows an abort would wait for them.
SLOW_FRAME_S = 0.002


class Pending(NamedTuple):
    """A frame that is on the device's queue."""

    order: Order
    aim: Aim
    queued: Queued
    warnings: list[str]
    plan_ms: float

    def foreseen(self) -> tuple[Traps, Handover]:
        """As much of this frame as the next one's aim needs.

        Only the device knows whether parking spots are lit. Taken for dark, they get a seed that
        goes unused if they are not.
        """
        aim = self.aim
        spots = Spots(aim.request.amplitudes, NO_SPOTS.drive, NO_SPOTS.field)
        return aim.traps, Handover(spots, aim.share, aim.order.gains)


def in_batches(
    orders: Iterable[Order],
    queue: Callable[[Order, Pending | None], Pending | None],
    collect: Callable[[Pending], Frame | None],
    alone: Callable[[Order], Frame],
) -> Iterator[Frame]:
    """The first frame goes by itself, and then batches double in size.

    `queue` is given the newest frame that has not been collected, if there is one. It declines a
    frame that needs a decision on the host, and that one is made `alone`. Like an error, it takes
    its turn after the frames before it. So is one that `collect` turns down, and the frames
    after that are queued again.
    """
    remaining, size = _Orders(orders), 1
    pending: deque[Pending] = deque()
    obstacle: Order | Exception | None = None
    while True:
        if obstacle is None and len(pending) < size:
            try:
                for order in islice(remaining, size):
                    if (frame := queue(order, pending[-1] if pending else None)) is None:
                        obstacle = order
                        break
                    pending.append(frame)
            except Exception as error:
                obstacle = error
        if pending:
            began_s = time.perf_counter()
            if (made := collect(oldest := pending.popleft())) is None:
                remaining.put_back([*(each.order for each in pending), obstacle])
                pending, obstacle, size = deque(), oldest.order, 1
                continue
            size = min(2 * size, BATCH) if time.perf_counter() - began_s < SLOW_FRAME_S else 1
            yield made
        elif isinstance(obstacle, Exception):
            raise obstacle
        elif obstacle is None:
            return
        else:
            made, obstacle = alone(obstacle), None
            yield made


class _Orders(Iterator[Order]):
    """Those that were put back come first. An error that was put back is raised in its turn."""

    def __init__(self, orders: Iterable[Order]) -> None:
        self._rest = iter(orders)
        self._again: list[Order | Exception] = []

    def put_back(self, items: list[Order | Exception | None]) -> None:
        self._again += [item for item in reversed(items) if item is not None]

    def __next__(self) -> Order:
        item = self._again.pop() if self._again else next(self._rest)
        if isinstance(item, Exception):
            raise item
        return item
