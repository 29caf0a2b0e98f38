"""Sharing work among the cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Is told how many more units of work are done.
Advance = Callable[[float], None]

_MOST_THREADS = 16  # each may hold several copies of the panel


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`. It reads only a few items ahead, so a long move need not fit in memory."""
    count = min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
    pending: deque[Future[Result]] = deque()
    # BLAS's own threads would spin on the cores that these need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
