"""The whole bandit: its arms, their budgets, and what is to be maximised."""

from __future__ import annotations

import copy
import hashlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.bandits.arm import ARM_KEYS, MOST_ARMS, Arm
from lpbandit.bandits.budgets import require_affordable_start
from lpbandit.bandits.stack import Stack
from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.io import models
from lpbandit.io.writing import PathLike
from lpbandit.model.changes import UNIT_KEYS
from lpbandit.model.system import FORMAT_VERSION, checked_unit
from lpbandit.results import notebook
from lpbandit.results.wording import Units, counted
from lpbandit.support import budget as work_budget
from lpbandit.support import checks
from lpbandit.support.arrays import Floats, Integers

CRITERIA = ("discount", "discount_rate", "horizon")
SETTINGS = ("budget", "exactly", *CRITERIA, *UNIT_KEYS)
# The name of the resource, where the budget is one number.
ONE_RESOURCE = "budget"
_LONGEST_HORIZON, _MOST_SHOWN = 10**6, 12
# Any nearer, and rounding would decide between the actions.
_NEAREST_TO_ONE = 0.9999999
# A provenance holds the arms themselves only if they have no more numbers than this.
_MOST_RECORDED = 10**4


@dataclass(frozen=True, init=False, repr=False)
class Bandit:
    """Arms that move independently, and whose actions together keep within a `budget` at all times.

    With several resources, `budget` is a dict by name. `exactly=True` means that all of it must be
    used; a list of names says so of some resources.

    The aim is the long-run average reward of all arms together. With a `discount` for each step, a
    `discount_rate` in continuous time, or a `horizon` of so many steps, it is the total reward from
    the arms' start states.
    """

    arms: tuple[Arm, ...]
    budget: float | Mapping[str, float]
    exactly: bool | tuple[str, ...]
    discount: float | None
    discount_rate: float | None
    horizon: int | None

    def __init__(
        self,
        arms: Iterable[Arm | Mapping[str, Any]],
        budget: float | Mapping[str, float] | None = None,
        exactly: bool | Iterable[str] = False,
        discount: float | None = None,
        discount_rate: float | None = None,
        horizon: int | None = None,
        *,
        time_unit: str | None = None,
        money_unit: str | None = None,
    ) -> None:
        own = vars(self)
        own.update(arms=_declared(arms), budget=_checked_budget(budget))
        own.update(
            exactly=self._checked_exactly(exactly),
            discount=None if discount is None else _checked_discount(discount),
            discount_rate=discount_rate,
            horizon=horizon,
            time_unit=checked_unit("time_unit", time_unit),
            money_unit=checked_unit("money_unit", money_unit),
        )
        if discount_rate is not None:
            own["discount_rate"] = checks.number("discount_rate", discount_rate, positive=True)
        if horizon is not None:
            own["horizon"] = checks.whole("horizon", horizon, most=_LONGEST_HORIZON)
        self._require_one_criterion()
        require_affordable_start(self.stack)

    def _checked_exactly(self, given: Any) -> bool | tuple[str, ...]:
        if isinstance(given, bool | np.bool_):
            return bool(given)
        if not isinstance(given, list | tuple):
            remedy = "Write true or false, without quotes, or list the names of some resources."
            raise ModelError(
                f"exactly = {checks.shown(given)} is not allowed.", remedy, key="exactly"
            )
        return tuple(checks.choice("exactly", name, self.resources) for name in given)

    def _require_one_criterion(self) -> None:
        given = [key for key in CRITERIA if getattr(self, key) is not None]
        if len(given) > 1:
            raise ModelError(f"{' and '.join(given)} are both given.", "Keep one.", key=given[1])
        if given and (given == ["discount_rate"]) != self.is_continuous:
            time = "continuous" if self.is_continuous else "discrete"
            instead = "discount_rate" if self.is_continuous else "discount or horizon"
            reason = f"{given[0]} is not for arms in {time} time."
            raise ModelError(reason, f"Use {instead}.", key=given[0])

    @property
    def is_continuous(self) -> bool:
        return self.arms[0].rates is not None

    @property
    def decay(self) -> float:
        """ρ: the share of value that discounting takes in a step, or its rate; 0 without any."""
        return self.discount_rate or (0.0 if self.discount is None else 1 - self.discount)

    @property
    def is_average(self) -> bool:
        return not self.decay and self.horizon is None

    @property
    def resources(self) -> tuple[str, ...]:
        return tuple(self.budget) if isinstance(self.budget, Mapping) else (ONE_RESOURCE,)

    @property
    def limits(self) -> Floats:
        """The budget of each resource."""
        return np.array([*self.budget.values()] if isinstance(self.budget, dict) else [self.budget])

    @property
    def is_exact(self) -> Any:
        """For each resource, whether all of it must be used."""
        named = self.resources if self.exactly is True else self.exactly or ()
        return np.array([name in named for name in self.resources])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of every arm, in the order that policies use. A count of 3 gives `a_1` to `a_3`."""
        return tuple(
            str(arm.name) if arm.count == 1 else f"{arm.name}_{copy}"
            for arm in self.arms
            for copy in range(1, arm.count + 1)
        )

    @cached_property
    def entry_of(self) -> Integers:
        """For every arm, its position in `arms`."""
        return np.repeat(np.arange(len(self.arms)), [arm.count for arm in self.arms])

    @cached_property
    def start(self) -> tuple[Any, ...]:
        """The number of every arm's start state."""
        return tuple(arm.numbers[s] for arm in self.arms for s in arm.start_positions())

    @property
    def units(self) -> Units:
        return Units(*(vars(self)[key] for key in UNIT_KEYS))

    @cached_property
    def stack(self) -> Stack:
        """The arms as arrays, with identical ones as one kind."""
        return Stack(self)

    @cached_property
    def usages(self) -> list[Floats]:
        """For each entry of `arms`, what it uses by action, state and resource."""
        usages = []
        for position, arm in enumerate(self.arms):
            with checks.keyed("usage"), checks.located(f"arm {arm.name!r}"), _at_entry(position):
                usages.append(_usage_by_resource(arm, self.resources))
        return usages

    def entry(self, arm: int | str) -> int:
        """The position in `arms` of an entry that is given by name or position."""
        if not isinstance(arm, str):
            return checks.whole("arm", arm, least=0, most=len(self.arms) - 1)
        names = [str(own.name) for own in self.arms]
        if arm not in names:
            raise ModelError(f"no arm is named {arm!r}.", checks.suggestion(arm, names), key="arm")
        return names.index(arm)

    def alone(self, arm: Arm | Mapping[str, Any]) -> Bandit:
        """One arm under the same criterion, with budgets that never hold it back."""
        ample = dict.fromkeys(self.resources, checks.LARGEST)
        return Bandit([arm], ample, False, self.discount, self.discount_rate, self.horizon)

    def with_changes(self, changes: Mapping[str, Any]) -> Bandit:
        """A copy with some values changed.

        Keys are the bandit's own, `budget.NAME` for one resource, `NAME.KEY` for one entry of
        `arms`, and a bare key of an arm, such as `count`, for every entry. A new criterion takes
        the place of the old, and `None` gives the long-run average.
        """
        if not isinstance(changes, Mapping):
            reason = f"{checks.shown(changes)} is not a dict of changes."
            raise ModelError(reason, "Write, for example, {'budget': 2}.")
        settings, changed = self._settings(), [dict[str, Any]() for _ in self.arms]
        if any(changes.get(key) is not None for key in CRITERIA):
            settings = {key: value for key, value in settings.items() if key not in CRITERIA}
        # A value for one wins over a value for all, in whichever order they come.
        for path in sorted(changes, key=lambda path: "." in str(path)):
            owner, _, key = str(path).rpartition(".")
            if path in SETTINGS:
                settings[path] = changes[path]
            elif str(path).startswith("budget.") and isinstance(settings["budget"], Mapping):
                name = checks.choice(path, path.removeprefix("budget."), list(settings["budget"]))
                settings["budget"] = {**settings["budget"], name: changes[path]}
            else:
                checks.known_keys([key], ARM_KEYS if owner else SETTINGS + ARM_KEYS)
                for own in [changed[self.entry(owner)]] if owner else changed:
                    own[key] = changes[path]
        arms = zip(self.arms, changed, strict=True)
        return Bandit([arm.arguments() | new if new else arm for arm, new in arms], **settings)

    @classmethod
    def from_dict(cls, model: Mapping[str, Any]) -> Bandit:
        """From the keys of a model file."""
        if not isinstance(model, Mapping):
            raise ModelError(f"{checks.shown(model)} is not a model.", "Give arms and a budget.")
        for key in model:
            if key in ARM_KEYS:
                raise ModelError(f"{key} belongs to an arm.", "Move it under [[arms]].", key=key)
        checks.known_keys(model, ("arms", *SETTINGS, "format_version"))
        checks.format_version(model.get("format_version", 1), FORMAT_VERSION)
        return cls(model.get("arms", ()), **{key: model[key] for key in SETTINGS if key in model})

    def _settings(self, *, units: bool = True) -> dict[str, Any]:
        given = {key: vars(self)[key] for key in SETTINGS if units or key not in UNIT_KEYS}
        if isinstance(self.exactly, tuple):
            given["exactly"] = list(self.exactly)
        return {key: copy.copy(value) for key, value in given.items() if value is not None}

    def to_dict(self, *, units: bool = True) -> dict[str, Any]:
        """The keys of a model file, ready for `json.dump` or `from_dict`."""
        arms = [arm.to_dict() for arm in self.arms]
        return {"format_version": FORMAT_VERSION, **self._settings(units=units), "arms": arms}

    def record(self) -> dict[str, Any]:
        """For a provenance: `to_dict`, but of large arms only a digest."""
        if sum(m.size for arm in self.arms for m in arm.matrices) <= _MOST_RECORDED:
            return self.to_dict()
        return {**self._settings(), "arms": f"{len(self.arms):,} entries, sha256 {self._digest}"}

    @cached_property
    def _digest(self) -> str:
        parts = (
            arm.digest + usage.tobytes() + str((arm.count, arm.start)).encode()
            for arm, usage in zip(self.arms, self.usages, strict=True)
        )
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def save(self, path: PathLike) -> None:
        """Write a model file for `lpbandit.read`: JSON if the name says so, or else TOML."""
        models.write(self, path)

    def __hash__(self) -> int:
        return hash(self.arms)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, so that use changes no pickle."""
        return {key: vars(self)[key] for key in ("arms", *SETTINGS)}

    def _html_facts(self) -> str:
        aim = "long-run average reward" if self.is_average else "total reward"
        time = "continuous" if self.is_continuous else "discrete"
        return notebook.facts({"aim": aim, "time": time} | self._settings())

    def _repr_html_(self) -> str:
        rows = [
            {
                "arm": arm.name,
                "count": arm.count,
                "states": len(arm.states),
                "actions": list(map(str, arm.actions)),
                "start": arm._start_words,
                "least reward": arm.rewards[arm.allowed].min(),
                "greatest reward": arm.rewards.max(),
            }
            for arm in self.arms[: notebook.MOST_ROWS]
        ]
        title = f"Bandit of {counted(len(self.entry_of), 'arm')}"
        table = notebook.records(rows, len(self.arms), "entries")
        return notebook.panel(title, self._html_facts(), table)

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._settings().items())
        lines = [f"    {arm!r}," for arm in self.arms[:_MOST_SHOWN]]
        lines += ["    ..."] * (len(self.arms) > _MOST_SHOWN)
        return readable("\n".join([f"Bandit({settings}, arms=[", *lines, "])"]))


def as_bandit(bandit: object) -> Bandit:
    """Refuse anything else where a `Bandit` belongs."""
    if not isinstance(bandit, Bandit):
        raise ModelError(
            f"{checks.shown(bandit)} is not a Bandit.",
            "Make one with lpbandit.Bandit, lpbandit.read or system.to_bandit.",
        )
    return bandit


@contextmanager
def _at_entry(position: int) -> Iterator[None]:
    """Blame this entry of `arms` for any complaint."""
    try:
        yield
    except ModelError as error:
        error.entry = position
        raise


def _declared(given: Any) -> tuple[Arm, ...]:
    """The entries, each with a name of its own."""
    given = [given] if isinstance(given, Arm) else given
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        remedy = "In TOML, start each with [[arms]], in double brackets."
        raise ModelError("arms must be a list.", remedy, key="arms")
    arms = []
    for position, entry in enumerate(work_budget.paced(itertools.islice(given, MOST_ARMS + 1))):
        with _at_entry(position):
            arms.append(_named(entry, f"arm_{position + 1}"))
            if (arms[-1].rates is None) != (arms[0].rates is None):
                keys = ["transitions" if arm.rates is None else "rates" for arm in arms]
                raise ModelError(
                    f"arm {arms[-1].name!r} has {keys[-1]}, and arm {arms[0].name!r} {keys[0]}.",
                    "Give all arms in discrete time, or all in continuous time.",
                    key=keys[-1],
                )
    if not 0 < (total := sum(arm.count for arm in arms)) <= MOST_ARMS:
        reason = f"there are {counted(total, 'arm')}."
        raise ModelError(reason, f"Give from 1 to {MOST_ARMS:,}.", key="arms")
    return tuple(_with_own_names(arms))


def _named(entry: object, default: str) -> Arm:
    if isinstance(entry, Arm):
        return entry if entry.name is not None else _renamed(entry, default)
    if not isinstance(entry, Mapping):
        raise ModelError(f"{checks.shown(entry)} is not an arm.", "Give an Arm, or its keys.")
    for key in entry:
        if key in SETTINGS:
            remedy = "In TOML, write it above the first [[arms]]."
            raise ModelError(f"{key} belongs to the whole bandit.", remedy, key=key)
    keys = {"name": default, **entry}
    with checks.located(f"arm {checks.shown(keys['name'])}"):
        for key in keys.keys() & {"cost", "costs"}:
            raise ModelError(f"unknown key {key!r}.", "Give costs as negative rewards.", key=key)
        checks.known_keys(keys, ARM_KEYS)
    return Arm(**keys)


def _renamed(arm: Arm, name: str) -> Arm:
    other = copy.copy(arm)
    vars(other).update(name=name, digest=arm.digest)
    return other


def _with_own_names(arms: list[Arm]) -> Iterator[Arm]:
    """One arm that is listed several times gets a number each time."""
    times, seen, owners = Counter(arm.name for arm in arms), Counter[Any](), dict[Any, Arm]()
    for position, arm in enumerate(arms):
        own = arm
        if times[arm.name] > 1:
            seen[arm.name] += 1
            own = _renamed(arm, f"{arm.name}_{seen[arm.name]}")
        for name in (arm.name, own.name):
            if (owner := owners.setdefault(name, arm)) is not arm and owner != arm:
                with _at_entry(position):
                    reason = f"arm {position + 1}: name = {name!r} is already taken."
                    raise ModelError(reason, "Give each arm a name of its own.", key="name")
        yield own


def _checked_budget(given: object) -> float | dict[str, float]:
    with checks.keyed("budget"):
        if given is None or (isinstance(given, Mapping) and not given):
            raise ModelError("budget is missing.", "Give how much all the arms may use at once.")
        if not isinstance(given, Mapping):
            return checks.number("budget", given)
        for name in given:
            if not isinstance(name, str):
                raise ModelError(f"budget has the key {name!r}.", "Name each resource with text.")
        return {name: checks.number(f"budget.{name}", limit) for name, limit in given.items()}


def _checked_discount(given: object) -> float:
    if not 0 < (discount := checks.real("discount", given)) <= _NEAREST_TO_ONE:
        raise ModelError(
            f"discount = {checks.shown(given)} is not between 0 and {_NEAREST_TO_ONE}.",
            "Give what the next step is worth, such as 0.95, or leave it out for the average.",
            key="discount",
        )
    return discount


def _usage_by_resource(arm: Arm, resources: tuple[str, ...]) -> Floats:
    usage = np.zeros((*arm.rewards.shape, len(resources)))
    if isinstance(arm.usage, Mapping):
        for name, table in arm.usage.items():
            if name not in resources:
                raise ModelError(
                    f"usage names {checks.shown(name)}, which has no budget.",
                    f"Give budget as a dict by resource. It now has: {', '.join(resources)}.",
                )
            usage[..., resources.index(name)] = table
    elif len(resources) > 1:
        reason = "usage does not say which resources each action uses."
        raise ModelError(reason, f"Give it as a dict, by any of: {', '.join(resources)}.")
    else:
        usage[..., 0] = np.arange(len(arm.actions))[:, None] if arm.usage is None else arm.usage
    return usage
