"""A user's function, dict or array as a policy."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.table import TablePolicy
from lpbandit.support import budget, checks
from lpbandit.support.states import DISCARD, Caps, Floats, Routing, shape_of

PolicyLike = Policy | Callable[[Caps], Any] | Mapping[Caps, Any] | np.ndarray
_REPEATED_CALLS = 2000


class FunctionPolicy(Policy):
    """Asks a function of the tuple of head counts.

    It returns a station's position or name, `None` to discard, or a dict of the chance of each.
    """

    def __init__(self, system: System, function: Callable[[Caps], Any], name: str = "") -> None:
        super().__init__(system, name or getattr(function, "__name__", "function"))
        self.function = function

    def decide(self, state: Caps) -> int | Floats:
        """The checked answer: a position, `DISCARD`, or each station's chance."""
        answer = self.function(state)
        if type(answer) is int and 0 <= answer < len(state):
            return answer
        if not isinstance(answer, Mapping):
            return self._action(answer, state)
        chances = np.zeros(len(state) + 1)
        with checks.located(f"the policy at head counts {state}"):
            given = [checks.real("a chance", chance) for chance in answer.values()]
        np.add.at(chances, [self._action(option, state) for option in answer], given)
        if chances.min() < 0 or abs(chances.sum() - 1) > 1e-9:
            raise ModelError(
                f"the policy returned {checks.shown(answer)} at head counts {state}. "
                "Give chances of 0 or more that add up to 1, with None for discarding."
            )
        return chances[:-1] / chances.sum()

    def routing(self, caps: Caps) -> Routing:
        """Asks only about the states that can be reached; the others discard."""
        actions = np.full(shape_of(caps), DISCARD, dtype=np.int8)
        mixed: dict[int, Floats] = {}
        waiting = [(0,) * len(caps)]
        seen, asked = set(waiting), 0
        while waiting:
            state = waiting.pop()
            decision = self.decide(state)
            asked += 1
            if asked <= _REPEATED_CALLS:
                self._require_repeatable(state, decision)
            if asked % 1024 == 0:
                budget.tick()
            if isinstance(decision, int):
                actions[state] = decision
                joins = [decision] if decision != DISCARD else []
            else:
                actions[state] = np.argmax([1 - decision.sum(), *decision]) - 1
                mixed[int(np.ravel_multi_index(state, actions.shape))] = decision
                joins = np.flatnonzero(decision).tolist()
            moves = [(m, -1) for m, n in enumerate(state) if n]
            for m, step in moves + [(m, 1) for m in joins if state[m] < caps[m]]:
                after = (*state[:m], state[m] + step, *state[m + 1 :])
                if after not in seen:
                    seen.add(after)
                    waiting.append(after)
        numbers = sorted(mixed)
        return Routing(actions, np.array(numbers, dtype=int), np.array([mixed[i] for i in numbers]))

    def _require_repeatable(self, state: Caps, decision: int | Floats) -> None:
        again = self.decide(state)
        if again is not decision and not np.array_equal(again, decision):
            raise ModelError(
                f"the policy gave two different answers at head counts {state}, so it has no "
                "exact value. Return a dict of chances, such as {0: 0.3, 1: 0.7}, or simulate it."
            )

    def _chances(self, state: Caps) -> Floats:
        decision = self.decide(state)
        if isinstance(decision, int):
            return (np.arange(len(state)) == decision).astype(np.float64)
        return decision

    def _action(self, answer: object, state: Caps) -> int:
        if answer is None:
            return DISCARD
        if isinstance(answer, str) and answer in self.system.names:
            return self.system.names.index(answer)
        is_whole = isinstance(answer, numbers.Integral) and not isinstance(answer, bool)
        if is_whole and answer in range(len(state)):
            return range(len(state)).index(answer)  # type: ignore[arg-type]
        raise ModelError(
            f"the policy returned {checks.shown(answer)} at head counts {state}. Return a "
            f"station's position (0 to {len(state) - 1}) or name, or None to discard."
        )


class _Lookup:
    def __init__(self, decisions: Mapping[Caps, Any]) -> None:
        self._decisions = decisions

    def __call__(self, state: Caps) -> Any:
        try:
            return self._decisions[state]
        except KeyError:
            raise ModelError(
                f"the policy has no entry for head counts {state}, which it reaches. "
                "Add one, with None to discard."
            ) from None


def as_policy(system: System, policy: PolicyLike) -> Policy:
    """A `Policy` from any of the forms that users may give."""
    stations = len(system.stations)
    if isinstance(policy, Policy):
        if len(policy.system.stations) != stations:
            raise ModelError(
                f"the policy is for {len(policy.system.stations)} stations and the system has "
                f"{stations}. Make the policy from this system."
            )
        return policy
    if isinstance(policy, Mapping):
        return FunctionPolicy(system, _Lookup(policy), "table")
    if isinstance(policy, np.ndarray | list):
        actions = np.array(policy, dtype=object)
        actions[np.equal(actions, None)] = DISCARD  # type: ignore[call-overload]
        known = all(type(a) is not bool and a in range(DISCARD, stations) for a in actions.flat)
        if actions.ndim != stations or actions.size == 0 or not known:
            raise ModelError(
                f"a policy table needs one axis for each of the {stations} stations, and "
                f"entries from 0 to {stations - 1}, or -1 to discard."
            )
        return TablePolicy(system, Routing(actions.astype(np.int8)))
    if not callable(policy):
        raise ModelError(
            f"{checks.shown(policy)} is not a policy. Give one from lpbandit.policies, a table, "
            "or a function of the head counts."
        )
    return FunctionPolicy(system, policy)
