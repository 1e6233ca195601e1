"""The one list of the kinds of policy. Files, names, help and checkpoints all follow from it."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

from lpbandit.model.system import System
from lpbandit.policies.base import Policy

# The module and the class; and, if the system alone is enough, the function that makes one.
_LISTED = (
    ("priority", "IndexPolicy", "index_policy"),
    ("split", "ImprovedSplitPolicy", "improved_split"),
    ("individual", "IndividualPolicy", "individually_optimal"),
    ("pooling", "PooledPolicy", "pooled"),
    ("shortest", "ShortestDelayPolicy", "shortest_expected_delay"),
    ("shortest", "ShortestQueuePolicy", "shortest_queue"),
    ("split", "SplitPolicy", "static_split"),
    ("against_the_rest", "AgainstTheRestPolicy", None),
    ("by_class", "ClassPolicy", None),
    ("listed", "ListedPolicy", None),
    ("overflow", "OverflowPolicy", None),
    ("pairwise", "PairwisePolicy", None),
    ("simple", "SimpleRule", None),
    ("table", "CountsPolicy", None),
    ("table", "TablePolicy", None),
)


def _found(module: str, name: str) -> Any:
    return getattr(import_module(f"{__package__}.{module}"), name)


# Each class, by the `kind` that its files give.
KINDS: dict[str, type[Policy]] = {
    _found(module, name).kind: _found(module, name) for module, name, _ in _LISTED
}
# Every policy that needs nothing but the system. Its name is its kind.
NAMED: dict[str, Callable[[System], Policy]] = {
    _found(module, name).kind: _found(module, maker) for module, name, maker in _LISTED if maker
}
