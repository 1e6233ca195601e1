"""A user's function, dict or array as a policy."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.policies import frames
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.lanes import explored
from lpbandit.policies.rules import UNLISTED, Asked, Decision
from lpbandit.policies.table import TablePolicy
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, shape_of
from lpbandit.support import checks
from lpbandit.support.dispatch import is_bandit

PolicyLike = Policy | Callable[..., Any] | Mapping[Any, Any] | np.ndarray


class FunctionPolicy(Policy):
    """Asks a function of the tuple of head counts.

    It returns a station's position or name, `None` to discard, or a dict of the chance of each.
    """

    is_users_own = is_asked = True
    # The plain dict that the function looks its answers up in, if it is no more than that.
    _entries: dict[Caps, Any] | None = None

    def __init__(self, system: System, function: Callable[[Caps], Any], name: str = "") -> None:
        super().__init__(system, name or getattr(function, "__name__", "function"))
        self.function = function

    def _decision(self, state: Caps) -> Decision:
        """The function's answer, checked."""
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
                f"the policy returned {checks.shown(answer)} at head counts {state}.",
                "Give chances of 0 or more that add up to 1, with None for discarding.",
            )
        return chances[:-1] / chances.sum()

    def rule(self) -> Asked:
        return Asked(self._decision, self._listed)

    def _listed(self) -> Routing | None:
        """A dict's certain decisions, in a box whose caps lie past them all, if that fits."""
        if self._entries is None:
            return None
        stations, decisions = len(self.system.stations), {}
        for key in self._entries:
            with suppress(ModelError):  # A bad entry matters only if it is reached.
                state = self._state(key)
                decisions[state] = self._decision(state)
        caps = tuple(max((n[m] + 1 for n in decisions), default=0) for m in range(stations))
        if not frames.fits(caps):
            return None
        actions = np.full(shape_of(caps), UNLISTED, dtype=np.int8)
        for state, decision in decisions.items():
            actions[state] = decision if isinstance(decision, int) else UNLISTED
        return Routing(actions)

    def routing(self, caps: Caps) -> Routing:
        """Asks only about the states that can be reached; the others discard."""
        return explored([self._decision], caps)[0]

    def _action(self, answer: object, state: Caps) -> int:
        if answer is None:
            return DISCARD
        if isinstance(answer, str) and answer in self.system.names:
            return self.system.names.index(answer)
        if (
            isinstance(answer, numbers.Integral)
            and not isinstance(answer, bool)
            and 0 <= int(answer) < len(state)
        ):
            return int(answer)
        raise ModelError(
            f"the policy returned {checks.shown(answer)} at head counts {state}.",
            f"Return a station's position (0 to {len(state) - 1}) or name, or None to discard.",
        )


class _ForClass(FunctionPolicy):
    """Asks a function about one class, whose stations it must keep to."""

    def __init__(
        self, system: System, function: Callable[..., Any], row: int, keyword: str | None
    ) -> None:
        self._customer, self._allowed = system.class_names[row], system.streams.allowed[row]
        asked = partial(_ask_about, function, self._customer, keyword)
        super().__init__(system.seen_by(row), asked, getattr(function, "__name__", "function"))

    def _decision(self, state: Caps) -> Decision:
        decision = super()._decision(state)
        for m in [decision] if isinstance(decision, int) else np.flatnonzero(decision):
            if m != DISCARD and not self._allowed[m]:
                raise ModelError(
                    f"at head counts {state} the policy sent class {self._customer!r} to "
                    f"{self.system.names[m]!r}, which is not among its stations.",
                    "Choose one that is, or return None to discard.",
                    station=self.system.names[m],
                )
        return decision


def _ask_about(
    function: Callable[..., Any], customer: str, keyword: str | None, state: Caps
) -> Any:
    return function(state, **{keyword: customer}) if keyword else function(state, customer)


def _from_function(system: System, function: Callable[..., Any]) -> Policy:
    """It is told the class if it has a parameter for that.

    That is one named `customer`, one whose default names a class, or a second that is required.
    """
    try:
        given = inspect.signature(function).parameters.values() if system.classes else ()
    except ValueError:  # Some built-in functions do not say what they take.
        given = ()
    needed = [p for p in given if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    defaults = {p.name: p.default for p in given if isinstance(p.default, str)}
    keywords = [p.name for p in given if p.name == "customer"]
    keywords += [name for name, default in defaults.items() if default in system.class_names]
    if not keywords and len(needed) < 2:
        return FunctionPolicy(system, function)
    keyword = keywords[0] if len(needed) < 2 else None
    parts = [_ForClass(system, function, row, keyword) for row in range(len(system.classes))]
    return ClassPolicy(system, parts, parts[0].name)


def _from_parts(system: System, parts: Mapping[str, PolicyLike]) -> ClassPolicy:
    """From a dict of policies by class name."""
    given, names = system.by_class(parts, "policy"), system.class_names
    return ClassPolicy.of(
        system, lambda seen, k: as_policy(seen, given[k]).part(names[k], system.streams.allowed[k])
    )


def _look_up(decisions: Mapping[Caps, Any], state: Caps) -> Any:
    try:
        return decisions[state]
    except KeyError:
        raise ModelError(
            f"the policy has no entry for head counts {state}, which it reaches.",
            "Add one, with None to discard.",
        ) from None


def _ask_reordered(policy: Policy, order: Sequence[int], state: Caps) -> dict[int | None, float]:
    chances = policy.probabilities(n for _, n in sorted(zip(order, state, strict=True)))
    return {None if m is None else order.index(m): chance for m, chance in chances.items()}


def _matched(system: System, policy: Policy) -> Policy:
    """The policy, with its stations put in the system's order by their names."""
    own = policy.system
    if own.names == system.names:
        return policy
    if len(own.names) != len(system.names):
        raise ModelError(
            f"the policy is for {len(own.names)} stations and the system has {len(system.names)}.",
            "Make the policy from this system.",
            key="policy",
        )
    positions = {name: m for m, name in enumerate(own.names)}
    if positions.keys() != set(system.names):
        warnings.warn(
            f"The policy {policy.name!r} was made for the stations {checks.shown(own.names)}, and "
            f"the system has {checks.shown(system.names)}. They are matched by position.",
            stacklevel=5,
        )
        return policy
    order = [positions[name] for name in system.names]
    # The policy keeps the rates and rewards that it was made for.
    moved = own.reordered(order)
    if isinstance(policy, ClassPolicy):
        return ClassPolicy(moved, [_matched(system, part) for part in policy.parts], policy.name)
    same = policy.reordered(moved, order) or FunctionPolicy(
        moved, partial(_ask_reordered, policy, order)
    )
    same.name, same.tie_order = policy.name, [policy.tie_order[m] for m in order]
    same.is_users_own = same.is_users_own or policy.is_users_own
    return same


def as_policy(system: System, policy: PolicyLike) -> Policy:
    """A `Policy` for this system, from any of the forms that users may give."""
    stations = len(system.stations)
    if isinstance(policy, Policy):
        return _matched(system, policy)
    if is_bandit(getattr(policy, "bandit", None)):
        reason = "this policy is for a Bandit, and not for a routing system."
        raise ModelError(reason, "Use it with policy.bandit.", key="policy")
    if isinstance(policy, Mapping) and system.classes and any(isinstance(k, str) for k in policy):
        return _from_parts(system, policy)
    if isinstance(policy, Mapping):
        looked_up = FunctionPolicy(system, partial(_look_up, policy), "table")
        looked_up._entries = policy if type(policy) is dict else None
        return looked_up
    if isinstance(policy, np.ndarray | list):
        actions = np.array(policy, dtype=object)
        actions[np.equal(actions, None)] = DISCARD  # type: ignore[call-overload]
        known = all(type(a) is not bool and a in range(DISCARD, stations) for a in actions.flat)
        if actions.ndim != stations or actions.size == 0 or not known:
            raise ModelError(
                f"a policy table needs one axis for each of the {stations} stations.",
                f"Give it those, and entries from 0 to {stations - 1}, or -1 to discard.",
                key="policy",
            )
        table = TablePolicy(system, Routing(actions.astype(np.int8)))
        table.is_users_own = True
        return table
    if not callable(policy):
        raise ModelError(
            f"{checks.shown(policy)} is not a policy.",
            "Give one from lpbandit.policies, a table, or a function of the head counts.",
            key="policy",
        )
    return _from_function(system, policy)
