"""How kernels walk over a box.

A *block* is a run of consecutive states in which only the last one or two head counts vary.
Its neighbours along any other axis form another block, so kernels handle those *outer* axes
with vector instructions, and go state by state only along the *inner* ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpbandit.engines.iteration.compiled import Team
from lpbandit.spaces.boxes import strides_of
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

Result = TypeVar("Result")

# A block's scratch rows should fit in the first-level cache.
LARGEST_PLANE = 512
SCRATCH_ROWS = 10
# A sweep passes from thread to thread in stages of about this size, and in at least so many.
STATES_PER_STAGE, FEWEST_STAGES = 40_000, 6


class Share(NamedTuple):
    """Some blocks, by number, and the scratch rows of the thread that works on them."""

    blocks: Integers
    scratch: Floats


class Grid:
    """A box cut into blocks, and the blocks dealt out to threads."""

    def __init__(
        self,
        shape: Sequence[int],
        team: Team,
        scratch_rows: int = SCRATCH_ROWS,
        inner_axes: int | None = None,
    ) -> None:
        self.shape = tuple(shape)
        self.team = team
        self.states = math.prod(shape)
        self.sizes = np.array(shape, dtype=np.int64)
        self.strides = np.array(strides_of([size - 1 for size in shape]), dtype=np.int64)
        if inner_axes is None:
            inner_axes = 2 if len(shape) > 1 and shape[-2] * shape[-1] <= LARGEST_PLANE else 1
        self.outer_axes = len(shape) - inner_axes
        self.block = math.prod(shape[self.outer_axes :])
        self._scratch = [
            np.zeros((scratch_rows, self.block + 2 * shape[-1]))
            for _ in range(min(team.threads_for(self.states), self.states // self.block))
        ]
        self.blocks = np.arange(self.states // self.block)
        # Each block's head count along each outer axis.
        outer = self.shape[: self.outer_axes]
        self.counts = np.indices(outer, np.int32).reshape(len(outer), len(self.blocks))
        self._shares = self.shares_by(self.blocks)
        self._lanes = self._wavefront()
        self._steps = work.KERNEL_CALL + work.BOX_PASS * self.states * len(shape)

    def shares_by(self, owners: Integers) -> list[Share]:
        """Equal shares, such that blocks with the same entry in `owners` go to one thread."""
        if len(self._scratch) == 1:
            return [Share(self.blocks, self._scratch[0])]
        cuts = np.quantile(owners, np.linspace(0, 1, len(self._scratch) + 1)[1:-1])
        threads = np.searchsorted(cuts, owners)
        return [Share(np.flatnonzero(threads == t), rows) for t, rows in enumerate(self._scratch)]

    def each(
        self, kernel: Callable[..., Result], *arguments: Any, shares: Sequence[Share] = ()
    ) -> list[Result]:
        """Call `kernel(*arguments, blocks, scratch)` on all `shares` at once, or on equal ones."""
        budget.spend(self._steps)
        shares = shares or self._shares
        if len(shares) == 1:  # On a small box, going through the team takes as long as the kernel.
            return [kernel(*arguments, *shares[0])]
        return self.team.each(lambda share: kernel(*arguments, *share), shares)

    def sweep(self, kernel: Callable[..., None], *arguments: Any, backward: bool = False) -> None:
        """Call `kernel(*arguments, blocks, scratch)` as if on all blocks in turn."""
        if len(self._lanes) == 1:
            kernel(*arguments, *self._lanes[0][0])
            return
        lanes = [lane[::-1] for lane in self._lanes[::-1]] if backward else self._lanes
        self.team.relay(lambda share: kernel(*arguments, *share), lanes)

    def sweep_both_ways(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """`sweep` there and back, with a kernel whose next argument says if it goes backward."""
        for backward in (False, True):
            budget.spend(self._steps)
            self.sweep(kernel, *arguments, backward, backward=backward)

    def spread(self, tables: Sequence[Floats] | Floats, missing: float = 0.0) -> Floats:
        """Two rows over one block, from the tables by head count of the last two axes.

        A row holds `missing` if its axis is not an inner one. The tables may be padded.
        """
        width, has_two = self.shape[-1], self.outer_axes < len(self.shape) - 1
        rows = np.empty((2, self.block // width, width))
        rows[0] = tables[-2][: self.shape[-2], None] if has_two else missing
        rows[1] = tables[-1][:width]
        return rows.reshape(2, -1)

    def _wavefront(self) -> list[list[Share]]:
        """Lanes for `Team.relay`.

        Leading axes number the slabs, and each thread takes the same part of every slab. A
        state's lower neighbours are then in its own lane or in the same slab, so a relay gives
        the result of one thread, bit for bit.
        """
        slabs = 1
        for size in self.shape[: self.outer_axes]:
            if slabs < FEWEST_STAGES:
                slabs *= size
        lanes = min(len(self._scratch), len(self.blocks) // slabs)
        if lanes == 1:
            return [[Share(self.blocks, self._scratch[0])]]
        stages = min(slabs, max(FEWEST_STAGES, self.states // (lanes * STATES_PER_STAGE)))
        parts = np.array_split(self.blocks.reshape(slabs, -1), lanes, axis=1)
        return [
            [Share(stage.flatten(), rows) for stage in np.array_split(part, stages)]
            for part, rows in zip(parts, self._scratch, strict=False)
        ]


def wide_order(shape: Sequence[int]) -> list[int]:
    """The axes in the order that makes blocks large."""
    return sorted(range(len(shape)), key=lambda m: shape[m])


def narrow_order(shape: Sequence[int]) -> list[int]:
    """The axes in the order that keeps neighbouring states' numbers close."""
    return sorted(range(len(shape)), key=lambda m: (shape[m] > 1, -shape[m]))


def stack(tables: Sequence[Floats]) -> Floats:
    """Tables by head count as the rows of one array, padded with zeros."""
    result = np.zeros((len(tables), max(map(len, tables))))
    for row, table in zip(result, tables, strict=True):
        row[: len(table)] = table
    return result
