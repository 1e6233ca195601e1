"""Compile kernels, and share their work among threads.

Kernels release the interpreter lock and run on a pool that lasts for one solve. Unlike numba's
own parallel loops, that is safe after a fork and from several Python threads at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from typing import TypeVar

import numba

from lpbandit.engines.compiling import compiler
from lpbandit.support import budget

Task = TypeVar("Task")
Result = TypeVar("Result")

# Below this, waking a thread costs more than it saves.
STATES_PER_THREAD = 125_000

_compiler = partial(compiler, no_cfunc_wrapper=True)
# A strict kernel rounds as written, as the certificate needs. The others may fuse or reorder sums.
strict_kernel = _compiler()
kernel = _compiler(fastmath={"contract"})
strict_helper = _compiler(forceinline=True, no_cpython_wrapper=True)
helper = _compiler(fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True)
summing_kernel = _compiler(fastmath={"contract", "reassoc"})


class Team:
    """The threads of one solve, which start only when needed. Use it in a `with` block."""

    def __init__(self) -> None:
        self._size = int(numba.config.NUMBA_NUM_THREADS)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()

    def threads_for(self, states: int) -> int:
        return max(1, min(self._size, states // STATES_PER_THREAD))

    @staticmethod
    def ranges(states: int) -> list[tuple[int, int]]:
        """Tasks that do not depend on the threads, so that neither does the rounding of a sum."""
        count = max(states // STATES_PER_THREAD, 1)
        return list(pairwise(states * k // count for k in range(count + 1)))

    def each(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """Do independent tasks, with a run of them for each thread."""
        budget.tick()
        threads = min(self._size, len(tasks))
        if threads == 1:
            return [work(task) for task in tasks]
        cuts = [len(tasks) * thread // threads for thread in range(threads + 1)]
        ours, *theirs = (map(work, tasks[first:last]) for first, last in pairwise(cuts))
        self._pool = self._pool or ThreadPoolExecutor(self._size, thread_name_prefix="lpbandit")
        others: list[Future[list[Result]]] = [self._pool.submit(list, run) for run in theirs]
        return [*ours, *(result for other in others for result in other.result())]

    def relay(self, work: Callable[[Task], object], lanes: Sequence[Sequence[Task]]) -> None:
        """Do each lane's tasks in turn, task i only once the lane before has done its task i."""
        batons: list[SimpleQueue[bool]] = [SimpleQueue() for _ in lanes]

        def run(lane: int) -> None:
            try:
                for task in lanes[lane]:
                    if lane and not batons[lane - 1].get():
                        return
                    work(task)
                    batons[lane].put(True)
            finally:
                batons[lane].put(False)

        try:
            self.each(run, range(len(lanes)))
        finally:  # Ctrl-C may come before the first lane has started.
            batons[0].put(False)
