"""What every policy of a bandit offers, and a user's own function as one."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.budgets import budget_text, usage_text
from lpbandit.bandits.kernel import Priorities
from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, write_csv
from lpbandit.policies import files
from lpbandit.results.provenance import Traced
from lpbandit.results.wording import counted
from lpbandit.support import budget, checks, work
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
        slots = stack.firsts[stack.kind_of_arm]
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

    def __repr__(self) -> str:
        return f"<Policy {self.name!r} for {counted(len(self.bandit.stack.start), 'arm')}>"


class FunctionPolicy(BanditPolicy):
    """A function from the tuple of the states' numbers to the actions. It may also take `time`."""

    tells_arms_apart = True

    def __init__(self, bandit: Bandit, function: Callable[..., Any], name: str) -> None:
        super().__init__(bandit, name)
        self.function = function
        try:
            self._takes_time = "time" in inspect.signature(function).parameters
        except ValueError:  # Some built-in functions do not tell their arguments.
            self._takes_time = False
        stack = bandit.stack
        self._firsts = stack.firsts[stack.kind_of_arm]
        # Identical arms may number their states differently.
        numbers = [np.asarray(arm.numbers) for arm in bandit.arms]
        starts = np.cumsum([0, *map(len, numbers)])[bandit.entry_of]
        self._numbers, self._shifts = np.concatenate(numbers), starts - self._firsts

    def plays(self, slots: Integers, step: int) -> Integers:
        stack = self.bandit.stack
        asked = list(map(tuple, self._numbers[slots + self._shifts].tolist()))
        actions = np.array([self._answer(states, step) for states in budget.paced(asked)])
        budget.spend(len(slots) * (5 * work.ASKING + 200 * slots.shape[1]) + 2 * work.KERNEL_CALL)
        is_known = (actions >= 0) & (actions < stack.width)
        plays = slots * stack.width + np.where(is_known, actions, 0)
        for row, k in np.argwhere(~is_known | ~stack.allowed[plays])[:1]:
            arm = self.bandit.arms[self.bandit.entry_of[k]]
            state = arm.states[slots[row, k] - self._firsts[k]]
            raise self._fault(
                asked[row],
                f"gives arm {self.bandit.names[k]!r} the action {actions[row, k]}, which it may "
                f"not take in state {state!r}",
            )
        used = stack.usage[plays].sum(axis=1)
        for row in np.flatnonzero(~stack.fits(used))[:1]:
            fault = f"uses {usage_text(used[row])}, against {budget_text(stack)}"
            raise self._fault(asked[row], fault)
        return plays

    def _answer(self, states: tuple[int, ...], step: int) -> Any:
        is_timed = self._takes_time and self.bandit.horizon is not None
        answer = self.function(states, time=step) if is_timed else self.function(states)
        listed = (
            list(answer)
            if isinstance(answer, Iterable) and not isinstance(answer, Mapping | set)
            else []
        )
        if len(listed) != len(states):
            raise self._fault(
                states, f"gives {checks.shown(answer)}, and not an action for each arm"
            )
        if (actions := np.asarray(listed)).dtype.kind in "iub" and actions.ndim == 1:
            return actions.astype(int)
        return [self._action(states, k, action) for k, action in enumerate(listed)]

    def _action(self, states: tuple[int, ...], k: int, action: object) -> int:
        names = self.bandit.arms[self.bandit.entry_of[k]].actions
        if isinstance(action, Integral) or (isinstance(action, float) and action.is_integer()):
            return int(action)
        if isinstance(action, str) and action in names:
            return names.index(action)
        fault = f"gives arm {self.bandit.names[k]!r} the unknown action {checks.shown(action)}"
        raise self._fault(states, fault)

    def _fault(self, states: tuple[int, ...], fault: str) -> ModelError:
        return ModelError(
            f"in the states {checks.shown(states)}, the policy {self.name!r} {fault}.",
            "Give every arm an allowed action, in the order of bandit.names, within the budget.",
            key="policy",
        )

    def _saved(self) -> dict[str, Any]:
        raise ModelError("a function cannot be saved as a policy.", "Keep its source instead.")


def as_policy(bandit: Bandit, policy: object, name: str | None = None) -> BanditPolicy:
    """A policy that was made for another bandit is followed as a function, unless the two differ
    only in their chances, rewards or discount."""
    if isinstance(policy, BanditPolicy):
        if _layout(policy.bandit) == _layout(bandit):
            return policy
        shapes = [
            [own.arms[e].rewards.shape for e in own.entry_of] for own in (bandit, policy.bandit)
        ]
        steps = policy.bandit.horizon
        if shapes[0] != shapes[1] or (steps is not None and steps != bandit.horizon):
            raise ModelError(
                f"the policy {policy.name!r} was made for other arms, or another horizon.",
                "Make it again for this bandit.",
                key="policy",
            )
        return FunctionPolicy(bandit, policy, policy.name)
    if isinstance(policy, Traced) or not callable(policy):
        raise ModelError(
            f"{checks.shown(policy)} is not a policy of a bandit.",
            "Give one such as lpbandit.policies.lp_priority(bandit), or a function of the states.",
            key="policy",
        )
    return FunctionPolicy(bandit, policy, name or str(getattr(policy, "__name__", "function")))


def _layout(bandit: Bandit) -> tuple[Any, ...]:
    stack = bandit.stack
    arrays = stack.kind_of_arm, stack.sizes, stack.allowed, stack.usage, stack.least, stack.most
    return bandit.horizon, *(array.tobytes() for array in arrays)
