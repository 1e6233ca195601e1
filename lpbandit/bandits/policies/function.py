"""A user's own function as a policy of a bandit."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.budgets import budget_text, usage_text
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.errors import ModelError
from lpbandit.results.provenance import Traced
from lpbandit.support import budget, checks, work
from lpbandit.support.arrays import Integers


class FunctionPolicy(BanditPolicy):
    """A function from the tuple of the states' numbers to the actions. It may also take `time`."""

    tells_arms_apart = True

    def __init__(self, bandit: Bandit, function: Callable[..., Any], name: str) -> None:
        super().__init__(bandit, name)
        self.function = function
        try:
            _, *others = inspect.signature(function).parameters.values()
        except ValueError:  # Some built-in functions do not tell their arguments.
            others = []
        needed = [
            p.name for p in others if p.default is p.empty and p.kind == p.POSITIONAL_OR_KEYWORD
        ]
        self._time = "time" if any(p.name == "time" for p in others) else next(iter(needed), None)
        if bandit.horizon is None and needed:
            reason = f"the policy {name!r} needs the argument {needed[0]}, but there is no horizon."
            raise ModelError(reason, "Give a function of the states alone.", key="policy")
        stack = bandit.stack
        self._firsts = stack.first_of_arm
        # Identical arms may number their states differently.
        numbers = [np.fromiter(arm.numbers, object) for arm in bandit.arms]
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
        is_timed = self._time and self.bandit.horizon is not None
        answer = self.function(states, **({str(self._time): step} if is_timed else {}))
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
