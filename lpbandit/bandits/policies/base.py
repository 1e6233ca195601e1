"""What every policy of a bandit offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.kernel import Priorities
from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, write_csv
from lpbandit.policies import files
from lpbandit.results import notebook
from lpbandit.results.provenance import Traced
from lpbandit.results.wording import counted
from lpbandit.support import checks
from lpbandit.support.arrays import Integers
from lpbandit.support.lazy import pd


class BanditPolicy(Traced, ABC):
    """`policy(states)` gives every arm's action, as a tuple of their positions from 0.

    `states` has a state's number or name for each of `bandit.names`. With a horizon, `time` is the
    number of steps already taken.
    """

    # The name of this class in policy files, and what those hold for it.
    kind: ClassVar[str]
    saved_keys: ClassVar[tuple[str, ...]] = ()
    # Whether it may treat identical arms in one state differently, by which arms they are.
    tells_arms_apart = False
    # What the simulator can follow without asking Python, if anything.
    rule: Priorities | None = None
    # If it comes from an edited program, the rows that `evaluate` checks it against.
    added_rows: Any = None

    def __init__(self, bandit: Bandit, name: str) -> None:
        self.bandit, self.name = bandit, name

    @property
    def system(self) -> Bandit:
        """The bandit, under the name that a provenance gives to any model."""
        return self.bandit

    def __call__(self, states: Iterable[Any], time: int = 0) -> tuple[int, ...]:
        bandit, stack = self.bandit, self.bandit.stack
        last = None if bandit.horizon is None else bandit.horizon - 1
        step = checks.whole("time", time, least=0, most=last) * (last is not None)
        given = list(states) if isinstance(states, Iterable) and not isinstance(states, str) else []
        if len(given) != len(stack.start):
            raise ModelError(
                f"{checks.shown(states)} is not a state for each of {len(stack.start):,} arms.",
                "List them in the order of bandit.names.",
                key="states",
            )
        slots = stack.first_of_arm.copy()
        for k, (entry, state) in enumerate(zip(bandit.entry_of.tolist(), given, strict=True)):
            try:
                slots[k] += bandit.arms[entry].position(state)
            except ModelError as error:
                raise checks.placed(f"arm {bandit.names[k]!r}", error) from None
        return tuple((self.plays(slots[None], step)[0] % stack.width).tolist())

    @abstractmethod
    def plays(self, slots: Integers, step: int) -> Integers:
        """For each row of every arm's slot, every arm's play."""

    def tally(self, counts: Integers, step: int) -> Integers:
        """How many arms make each play, with these `counts` in the slots."""
        made = self.plays(self.bandit.stack.slots_of(counts)[None], step)[0]
        return np.bincount(made, minlength=len(self.bandit.stack.rewards))

    def to_frame(self) -> pd.DataFrame:
        """The policy as a table."""
        raise ModelError(
            f"The policy {self.name!r} works out each decision afresh, so it has no table.",
            "Call it with the arms' states.",
        )

    def to_csv(self, path: PathLike) -> None:
        """Write `to_frame()` as CSV."""
        write_csv(self.to_frame(), path)

    def save(self, path: PathLike) -> None:
        """Write the policy and its bandit as JSON, for `lpbandit.policies.load`."""
        made = {key: value for key, value in self.provenance.items() if key != "system"}
        files.write(path, self._contents() | {"provenance": made})

    def _contents(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "name": self.name,
            "bandit": self.bandit.to_dict(),
            **self._saved(),
        }

    @abstractmethod
    def _saved(self) -> dict[str, Any]:
        """The values of `saved_keys`."""

    @classmethod
    def _loaded(cls, bandit: Bandit, saved: Mapping[str, Any]) -> BanditPolicy:
        raise NotImplementedError

    @property
    def advice(self) -> str:
        """What to do, in a sentence."""
        return "Call the policy with the arms' states, and it gives each arm's action."

    def _html(self) -> str:
        """The start of `to_frame`, or where there is none, what the policy was made for."""
        return self.bandit._html_facts()

    def _repr_html_(self) -> str:
        return notebook.panel(repr(self)[1:-1], self._html(), notebook.paragraph(self.advice))

    def __repr__(self) -> str:
        return f"<Policy {self.name!r} for {counted(len(self.bandit.stack.start), 'arm')}>"
