"""A policy that can be said in ten lines."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.policies import display, files
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.pooling import PooledPolicy
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.policies.simple_terms import (
    ORDERS,
    WEIGHTS,
    WIDTH,
    ClassTerms,
    NamedTerms,
    Own,
    Place,
    PlainTerms,
    RankedTerms,
    Terms,
    admits_whom_it_must,
    terms_of_class,
)
from lpbandit.queues.arms import ROUNDING
from lpbandit.results import wording
from lpbandit.results.result import EXACT, UPPER
from lpbandit.spaces.boxes import Caps
from lpbandit.support import checks
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd

OPTIMUM = "optimum"


@dataclass(frozen=True)
class Loss:
    """A rule earns from `low` to `high`, and no policy earns more than `upper`, by `against`.

    The range is a point if `is_exact`, and otherwise a 95% confidence interval.
    """

    low: float
    high: float
    upper: float
    against: str
    is_exact: bool

    @property
    def amount(self) -> float:
        # An estimate may lie above the bound by chance, and an exact value by rounding.
        return max(self.upper - self.low, 0.0)

    @property
    def kind(self) -> str:
        if not self.is_exact:
            return f"{UPPER}, at 95% confidence"
        return EXACT if self.against == OPTIMUM else UPPER

    def worded(self, percent: float) -> str:
        if self.kind == EXACT:
            return wording.percent(percent)
        return f"at most {wording.percent(percent, wording.UP)}".replace("at most under", "under")


class _Router(PriorityPolicy):
    """Below its level a station scores by its turn, and from there on minus its weighted queue."""

    kind, in_money, needs_positive = "simple_rule", False, False

    def __init__(self, system: System, places: Sequence[Place]) -> None:
        super().__init__(system, "first")
        self._places = {system.position(name): place for place in places for name in place.names}
        unused = [m for m in range(len(system.stations)) if m not in self._places]
        self.tie_order = np.argsort([*self._places, *unused]).tolist()

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        counts, place = np.arange(first, last + 1), self._places.get(position)
        if place is None:
            return np.full(len(counts), -np.inf)
        # A station that never serves can have a weight of 0, and then holds no queue.
        with np.errstate(divide="ignore", invalid="ignore"):
            queueing = (place.level - counts - 1) / place.weight
        # Equal scores leave the free stations to the order of ties.
        scores = np.where(counts < place.level, 1.0, queueing)
        return scores if place.most is None else np.where(counts < place.most, scores, -np.inf)

    def _rounding(self, position: int, net_scores: Floats) -> Floats:
        return ROUNDING * np.abs(np.nan_to_num(net_scores, neginf=0.0))

    def _likeness(self, position: int) -> Hashable:
        place = self._places.get(position)
        return self._arms[position], place and place[1:]


class SimpleRule(PooledPolicy):
    """`str(rule)` is the whole rule in words, and what it loses.

    `loss_percent` is a percentage of the gain, which is the best reward rate plus λD. It is
    measured against `loss_against`, either "optimum" or a bound's name, and is of `loss_kind`.
    If some may not be turned away, it is a percentage of that reward rate's absolute value.
    """

    kind = "simple_rule"
    saved_keys = ("terms", "loss", "words")
    # Its own order settles every tie, so this one is not passed on to the router.
    tie_order: Sequence[int] = ()

    def __init__(self, system: System, terms: Terms, loss: Loss | None = None) -> None:
        super().__init__(system, terms.limit, ties="first")
        self.terms, self.loss = terms, loss
        self.router = _Router(self.system, terms.places(self.system))

    def part(self, customer: str | None, allowed: NDArray[np.bool_]) -> Policy:
        if isinstance(self.terms, ClassTerms):
            return self._by_class.part(customer, allowed)
        return super().part(customer, allowed)

    @cached_property
    def _by_class(self) -> ClassPolicy:
        rows = range(len(self.system.classes))
        parts = [SimpleRule(self.system, terms_of_class(self.terms, row)) for row in rows]
        return ClassPolicy(self.system, parts, self.name)

    def likely_caps(self, chance: float) -> Caps:
        if isinstance(self.terms, ClassTerms):
            pairs = zip(self.system.class_names, self.system.streams.allowed, strict=True)
            caps = [self.part(*pair).likely_caps(chance) for pair in pairs]
            return tuple(np.max(caps, axis=0).tolist())
        return super().likely_caps(chance)

    def _short_table(self, caps: Caps) -> pd.DataFrame | None:
        return None if isinstance(self.terms, ClassTerms) else super()._short_table(caps)

    @property
    def loss_percent(self) -> float:
        loss = self._measured()
        return self.system.percent_of_gain(loss.amount, loss.upper)

    @property
    def loss_against(self) -> str:
        return self._measured().against

    @property
    def loss_kind(self) -> str:
        return self._measured().kind

    def steps(self) -> list[str]:
        """The lines of the rule itself."""
        return self.terms.lines(self.system)

    def to_dict(self) -> dict[str, Any]:
        """The words, the terms and the loss, as plain values."""
        loss, by_class = self._measured(), {}
        if isinstance(self.terms, ClassTerms):
            pairs = zip(self.system.class_names, self.terms.by_class, strict=True)
            by_class["classes"] = {name: own._asdict() for name, own in pairs}
        return {
            "words": self._words().splitlines(),
            "limit": self.limit,
            "places": [place._asdict() for place in self.terms.places(self.system)],
            **by_class,
            "interval": [loss.low, loss.high],
            "upper": loss.upper,
            "loss_percent": self.loss_percent,
            "loss_against": loss.against,
            "kinds": {"loss_percent": loss.kind, "upper": UPPER},
        }

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        return SimpleRule(system, self.terms, self.loss)

    def _saved(self) -> dict[str, Any]:
        loss = "unknown" if self.loss is None else asdict(self.loss)
        return {"terms": asdict(self.terms), "loss": loss, "words": self._words().splitlines()}

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        """The `words` are for people; the rule's own come from its terms."""
        is_by_class = _has_fields(saved["terms"], ClassTerms)
        terms = (_read_class_terms if is_by_class else _read_terms)(system, saved["terms"])
        if not admits_whom_it_must(system, terms):
            raise _damaged("terms", saved["terms"])
        return cls(system, terms, _read_loss(saved["loss"]))

    def _measured(self) -> Loss:
        if self.loss is None:
            raise ModelError("this rule has not been measured.", "Make it with simple_rule.")
        return self.loss

    def __str__(self) -> str:
        return readable(self._words())

    def _words(self) -> str:
        if self.loss is None:
            return "\n".join(self.steps())
        loss = self.loss
        system, sure = self.system, "exact" if loss.is_exact else "at 95% confidence"
        against = "the optimum" if loss.against == OPTIMUM else "a proven bound"
        own = f"the {'optimum' if loss.against == OPTIMUM else 'bound'}'s absolute value"
        text = f"Against {against} it loses {loss.worded(self.loss_percent)} ({sure}) of"
        if system.forbids_discards:
            text += f" {own}."
        elif not system.discard_cost_rate:
            text += " the best reward rate."
        elif 0 < 2 * abs(loss.upper) < system.scale_of(loss.upper):
            # The penalty is most of the gain, and would hide the loss.
            relative = loss.worded(100 * loss.amount / abs(loss.upper))
            text = f"Against {against} it loses {relative} ({sure}) of {own}, and "
            text += f"{loss.worded(self.loss_percent)} of the gain."
        else:
            text += (
                " the gain, which is the best reward rate plus the cost of turning everyone away."
            )
        if self.system.targets.limits:
            text += " It ignores the model's targets."
        return "\n".join([*self.steps(), *textwrap.wrap(text, WIDTH)])

    def _html(self, chances: display.Chances) -> str:
        return f"<pre>{html.escape(self._words())}</pre>"


def _damaged(field: str, value: Any) -> ModelError:
    reason = f"{field} = {checks.shown(value)} is not as a simple rule writes it."
    return ModelError(reason, "The file is damaged; save the policy again.", key=field)


def _has_fields(saved: Any, of: Any) -> bool:
    return isinstance(saved, Mapping) and set(saved) == {field.name for field in fields(of)}


def _count(field: str, value: Any) -> int:
    return checks.whole(field, value, least=0, most=2**53)


def _limit(field: str, value: Any) -> int | None:
    return None if value is None else _count(field, value)


def _read_class_terms(system: System, saved: Any) -> Terms:
    shared, by_class = _read_terms(system, saved["shared"]), []
    known = [list(place.names) for place in shared.listed] if isinstance(shared, NamedTerms) else []
    for entry in files.read_list("by_class", saved["by_class"], len(system.classes)):
        limit, first, listed = files.read_list("by_class", entry, 3)
        pairs = [files.read_list("mosts", pair, 2) for pair in files.read_list("mosts", listed)]
        if first not in ([], *known) or any(names not in known for names, _ in pairs):
            raise _damaged("by_class", entry)
        mosts = tuple((tuple(names), _count("most", most)) for names, most in pairs)
        by_class.append(Own(_limit("limit", limit), tuple(first), mosts))
    if not by_class or shared.limit is not None:
        raise _damaged("terms", saved)
    return ClassTerms(shared, tuple(by_class))


def _read_terms(system: System, saved: Any) -> PlainTerms:
    if _has_fields(saved, RankedTerms):
        return RankedTerms(
            _limit("limit", saved["limit"]),
            checks.choice("order", saved["order"], list(ORDERS)),
            checks.choice("weight", saved["weight"], list(WEIGHTS)),
            _count("used", saved["used"]),
            _limit("most_waiting", saved["most_waiting"]),
        )
    if not _has_fields(saved, NamedTerms) or not isinstance(saved["listed"], list):
        raise _damaged("terms", saved)
    places, unlisted = [], list(system.names)
    for entry in saved["listed"]:
        match entry:
            case [[_, *_] as names, level, weight, most]:
                weight = checks.number("weight", weight, positive=True)
            case _:
                raise _damaged("listed", entry)
        for name in names:
            if name not in unlisted:
                raise _damaged("listed", entry)
            unlisted.remove(name)
        places.append(Place(tuple(names), _count("level", level), weight, _limit("most", most)))
    return NamedTerms(_limit("limit", saved["limit"]), tuple(places))


def _read_loss(saved: Any) -> Loss | None:
    if saved == "unknown":
        return None
    if not _has_fields(saved, Loss):
        raise _damaged("loss", saved)
    low, high, upper = (checks.real(key, saved[key]) for key in ("low", "high", "upper"))
    against, is_exact = saved["against"], saved["is_exact"]
    if low > high or not isinstance(against, str) or not isinstance(is_exact, bool):
        raise _damaged("loss", saved)
    return Loss(low, high, upper, against, is_exact)
