"""The one interface of all routing policies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, write_csv
from lpbandit.model.system import System, as_system, caps_for
from lpbandit.policies import display, files, frames
from lpbandit.policies.lanes import Lane, laid_out
from lpbandit.policies.rules import Asked, Decision, Rule, drawn
from lpbandit.results import notebook
from lpbandit.results.provenance import Traced
from lpbandit.results.wording import counted
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, count_states
from lpbandit.spaces.cells import CellRouting, Cells, Kinds
from lpbandit.support import checks
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd


class Policy(Traced, ABC):
    """A stationary rule that sends each arrival to a station, or discards it.

    `policy(head_counts)` gives a station's position, or `None` to discard, in any state. Where
    a rule leaves stations tied, the one with the lowest entry of `tie_order` gets the arrival.
    With classes, `customer="gold"` says who arrives; see `policies.lanes`. Without it, a policy
    that treats all alike answers for a customer who may join any station.
    """

    # The name of this class in policy files. A subclass decides otherwise, so does not inherit it.
    kind: ClassVar[str]
    # What a file of this kind must have: attributes, unless `_saved` works them out.
    saved_keys: ClassVar[tuple[str, ...]] = ()
    # Whether a user wrote its decisions, which then stand even where nobody may be turned away.
    is_users_own = False
    # Whether it has to be asked state by state, and so only about those that can be reached.
    is_asked = False
    # If it comes from an edited program, the rows that `evaluate` checks it against.
    added_rows: Any = None

    def __init__(self, system: System, name: str) -> None:
        self.system = as_system(system)
        self.name = name
        self.tie_order: Sequence[int] = range(len(system.stations))

    def __call__(
        self,
        head_counts: Iterable[int],
        rng: np.random.Generator | None = None,
        *,
        customer: str | None = None,
    ) -> int | None:
        """The decision. Where the policy randomises, it is drawn with `rng`."""
        decision = self._lane_of(customer).decision(self._state(head_counts))
        is_certain = isinstance(decision, int) or not np.any((decision > 0) & (decision < 1))
        choice = drawn(decision, 0.5 if is_certain else (rng or np.random.default_rng()).random())
        return None if choice == DISCARD else choice

    def probabilities(
        self, head_counts: Iterable[int], *, customer: str | None = None
    ) -> dict[int | None, float]:
        """The chance of each decision that is possible in this state."""
        return self._lane_of(customer).probabilities(self._state(head_counts))

    def lanes(self, system: System) -> list[Lane]:
        """How each of the `system.streams` meets this policy. Those who fare alike share a lane."""
        made: dict[tuple[object, bytes, bool], Lane] = {}
        lanes = []
        for name, allowed in zip(system.class_names or [None], system.streams.allowed, strict=True):
            lane = self._lane(system, name, allowed)
            lanes.append(made.setdefault((lane.policy, allowed.tobytes(), lane.insists), lane))
        return lanes

    def part(self, customer: str | None, allowed: NDArray[np.bool_]) -> Policy:
        """The policy for this class. Where it can, it chooses among the `allowed` stations."""
        return self

    def save(self, path: PathLike) -> None:
        """Write the policy and its system as JSON, for `lpbandit.policies.load`."""
        made = {key: value for key, value in self.provenance.items() if key != "system"}
        files.write(path, self._contents() | {"provenance": made})

    def to_frame(self, caps: int | Sequence[int] | None = None) -> pd.DataFrame:
        """The routing table: head counts, the `decision` there and its `chance`.

        `caps` are the largest head counts to list: one for all stations, or one for each. By
        default the table covers the states that the policy visits more than very rarely. If
        those are too many, a policy that has scores or decides by counts lists these instead.
        """
        if caps is None:
            caps = self.likely_caps(frames.RARE)
            if not frames.fits(caps) and (short := self._short_table(caps)) is not None:
                return short
        listed = caps_for(self.system.stations, caps, least=0)
        frames.require_fit(count_states(listed), len(listed), axes=len(listed))
        return frames.routing_table(self.system, laid_out(self.lanes(self.system), listed))

    def to_csv(self, path: PathLike, caps: int | Sequence[int] | None = None) -> None:
        """Write `to_frame(caps)` as CSV."""
        write_csv(self.to_frame(caps), path)

    @abstractmethod
    def routing(self, caps: Caps) -> Routing:
        """The decisions in every state of a box, those at its caps included."""

    def rule(self) -> Rule:
        """The same decisions as a kind of rule that the simulators know."""
        return Asked(self._decision)

    def likely_caps(self, chance: float) -> Caps:
        """Head counts that the policy passes about as rarely as `chance`: a guess, to start at."""
        return tuple(s.within_capacity(s.service_places + 3) for s in self.system.stations)

    def known_marginals(self, system: System) -> list[Floats] | None:
        """Each station's head-count distribution in `system`, if it has a closed form."""
        return None

    def twins(self, kinds: Kinds, caps: Caps) -> Kinds | None:
        """These `kinds` of identical station, split until within `caps` the decisions depend only
        on how many of each kind hold each head count. `None` if that is not known."""
        return None

    def routing_by_counts(self, cells: Cells) -> CellRouting:
        """The decisions in every cell, for kinds that `twins` gave."""
        raise NotImplementedError

    def reordered(self, system: System, order: Sequence[int]) -> Policy | None:
        """The same rule for `system`, whose station m is `order[m]` here; `None` if it has none."""
        return None

    def _short_table(self, caps: Caps) -> pd.DataFrame | None:
        """The policy within `caps` in fewer rows than one a state, if it has such a form."""
        return None

    def _contents(self) -> dict[str, Any]:
        """What its file holds, apart from how it was made."""
        if "kind" not in vars(type(self)):
            raise ModelError(
                f"the policy {self.name!r} is Python code, which a policy file cannot hold.",
                "Write its decisions with to_csv, or make it with lpbandit.policies.from_indices.",
            )
        values: dict[str, Any] = {
            "kind": self.kind,
            "name": self.name,
            "system": self.system.to_dict(),
        }
        if self.is_users_own and self.system.forbids_discards:
            values["is_users_own"] = True
        is_reordered = list(self.tie_order) != sorted(self.tie_order)
        return values | ({"tie_order": self.tie_order} if is_reordered else {}) | self._saved()

    def _saved(self) -> dict[str, Any]:
        """What a file needs besides the kind and the system."""
        return {key: getattr(self, key) for key in self.saved_keys}

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        """The policy in a file, whose values are not yet checked."""
        raise NotImplementedError

    @abstractmethod
    def _decision(self, state: Caps) -> Decision:
        """What happens to an arrival who finds these head counts."""

    def _lane(self, system: System, customer: str | None, allowed: NDArray[np.bool_]) -> Lane:
        """A policy insists on admitting those who may not be turned away in its own system."""
        part = self.part(customer, allowed)
        names, musts = part.system.class_names, part.system.streams.must_admit
        must = musts[names.index(customer)] if customer in names else musts.all()
        return Lane(part, system.stations, allowed, bool(must) and not part.is_users_own)

    def _lane_of(self, customer: str | None) -> Lane:
        """In the policy's own system. Without classes there, every customer is alike."""
        system = self.system
        if customer not in self._own_lanes:
            allowed = np.ones(len(system.stations), dtype=bool)
            if system.classes and customer is not None:
                allowed = system.streams.allowed[system.class_row(customer)]
            self._own_lanes[customer] = self._lane(system, customer, allowed)
        return self._own_lanes[customer]

    @cached_property
    def _own_lanes(self) -> dict[str | None, Lane]:
        return {}

    def _state(self, head_counts: Iterable[int]) -> Caps:
        counts = list(head_counts) if isinstance(head_counts, Iterable) else []
        if len(counts) != len(self.system.stations):
            raise ModelError(
                f"head_counts = {checks.shown(head_counts)} does not fit the system.",
                f"Give one head count for each of its {len(self.system.stations)} stations.",
                key="head_counts",
            )
        return tuple(
            n if type(n) is int and 0 <= n < 2**62 else checks.whole("a head count", n, least=0)
            for n in counts
        )

    def _html(self, chances: display.Chances) -> str:
        """A short table of the policy, which decides as `chances` says."""
        if self.is_asked:  # Its code may keep notes or draw numbers, so a display must not run it.
            return notebook.facts({"decided by": "your function, at every arrival"})
        return display.decisions_html(self.system, chances, getattr(self, "caps", None))

    def _repr_html_(self) -> str:
        title = f"Policy {self.name!r} for {counted(len(self.system.stations), 'station')}"
        return notebook.panel(title, self._html(self.probabilities))

    def __str__(self) -> str:
        return readable(self.name)

    def __repr__(self) -> str:
        return readable(f"<policy {self.name!r} for {len(self.system.stations)} stations>")
