"""Which engine solves a box.

The compiled engine is always the faster once it is loaded, but loading it takes as long as a small
linear program does. So `"auto"` uses linear programs while the whole job, past and foreseen, stays
below that cost. The choice depends on the job alone, never on what ran before it.
"""

from __future__ import annotations

from lpbandit.engines.box import Engine
from lpbandit.solver.spaces import BoxSpace, CellSpace, Space
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import Caps
from lpbandit.spaces.cells import Cells, Kinds
from lpbandit.support import checks

METHODS = ("auto", "lp", "iteration")
# One linear program of this many states, or of this much `boxes.factor_work`, takes about as
# long as loading the compiled engine.
_LOADING_STATES, _LOADING_WORK = 5000, 2 * 10**8
# A job may spend this many loadings on linear programs. One that solves again at other prices
# may spend more, so that a trade-off curve of a small system never waits for the compiler.
_MOST_LOADINGS, _MOST_REPRICED_LOADINGS = 1.2, 3.0
# Solving again with other rewards skips the building, which is most of the work.
_REPRICING_SHARE = 0.25


class EngineChoice:
    """The engines of one job. `used` names the method of the last one handed out.

    `classes` is how many the job's problems tell apart.
    """

    def __init__(self, method: str, classes: int = 1) -> None:
        self.classes = classes
        self._method = checks.choice("method", method, METHODS)
        self.used = "iteration" if method == "iteration" else "lp"
        self._spent, self._most = 0.0, _MOST_LOADINGS
        self._linear: Engine | None = None

    def stays_linear(self, caps: Caps) -> bool:
        """Whether a box with these caps would still get a linear program."""
        return self.used == "lp" and (self._method == "lp" or self._loadings(caps) <= 1)

    def space(self, kinds: Kinds, caps: Caps) -> Space:
        """Cells for the compiled engine if they are far fewer than its states, or else the box."""
        cells = Cells.within(kinds, caps)
        if self.stays_linear(caps) or not cells.is_worthwhile():
            return BoxSpace(caps)
        self.used = "iteration"
        return CellSpace(cells)

    def for_space(self, space: Space, solves: int = 1, later: Caps | None = None) -> Engine:
        """An engine for about this many `solves` over `space`, with a `later` box likely.

        Cells always get the compiled one. Raises `TooLargeError` if a box is beyond the budget or
        the method.
        """
        if space.is_counted:
            return _compiled()
        caps = space.caps
        boxes.require_box(caps, "The optimum")
        if self._method == "auto" and self.used == "lp":
            self._spent += self._loadings(caps) * (1 + _REPRICING_SHARE * (solves - 1))
            self._most = _MOST_REPRICED_LOADINGS if solves > 1 else self._most
            if self._spent > self._most or self._loadings(later or caps) > 1:
                self.used = "iteration"
        if self.used == "iteration":
            return _compiled()
        from lpbandit.engines.lp.engine import LinearEngine
        from lpbandit.engines.lp.occupation import require_room

        require_room(caps, self.classes)
        self._linear = self._linear or LinearEngine()
        return self._linear

    def turns_to_iteration(self) -> bool:
        """Give up linear programs for the rest of the job, unless they were asked for."""
        may_turn = self._method == "auto" and self.used == "lp"
        self.used = "iteration" if may_turn else self.used
        return may_turn

    def _loadings(self, caps: Caps) -> float:
        """The cost of one linear program, in loadings of the compiled engine."""
        count = boxes.count_states(caps) * self.classes
        if count > _LOADING_STATES:
            return float("inf")
        return max(count / _LOADING_STATES, boxes.factor_work(caps) / _LOADING_WORK)


def _compiled() -> Engine:
    from lpbandit.engines.iteration import engine

    return engine
