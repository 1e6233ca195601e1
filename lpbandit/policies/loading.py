"""Read a saved policy, and refuse a damaged one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.text import read_json
from lpbandit.io.writing import PathLike
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.files import FORMAT, FORMAT_VERSION, read_list, require, require_keys
from lpbandit.policies.kinds import KINDS
from lpbandit.results.provenance import Origin, attach
from lpbandit.support import checks
from lpbandit.support.dispatch import from_bandits

_FILE_KEYS = ("format", "format_version", "system", "provenance")


def load(path: PathLike) -> Any:
    """Read a policy that `save` wrote. Its `.system`, or `.bandit`, is the one it was made for."""
    saved = read_json(path)
    with checks.located(str(path)):
        if not isinstance(saved, Mapping) or saved.get("format") != FORMAT:
            raise ModelError("this is not a policy file.", "Name one that a policy's save wrote.")
        checks.format_version(saved.get("format_version"), FORMAT_VERSION)
        own = {key: saved[key] for key in saved if key not in _FILE_KEYS}
        if "bandit" in saved:
            policy = from_bandits("policies.kinds", "saved_policy")(own)
        else:
            require("system" in saved, "system is missing")
            with checks.located("system"):
                system = System.from_dict(saved["system"])
            policy = _policy(system, own)
        if "provenance" in saved:
            attach(policy, _origin(saved["provenance"]))
    return policy


def _policy(system: System, saved: Any) -> Policy:
    """A whole policy, or one class's part."""
    require(isinstance(saved, Mapping), "a part is not a policy")
    kind = KINDS[checks.choice("kind", saved.get("kind"), list(KINDS))]
    require_keys(saved, kind.saved_keys, ("tie_order", "is_users_own"))
    policy: Policy
    if kind is ClassPolicy:
        require(system.classes, "the policy decides by class, and its system has none")
        parts = read_list("parts", saved["parts"], len(system.classes))
        policy = ClassPolicy.of(system, lambda seen, k: _policy(seen, parts[k]))
    else:
        policy = kind._loaded(system, saved)
    if "tie_order" in saved:
        order = [system.position(m) for m in read_list("tie_order", saved["tie_order"])]
        require(sorted(order) == sorted(policy.tie_order), "tie_order is not an order")
        policy.tie_order = order
    policy.name, policy.is_users_own = saved["name"], saved.get("is_users_own") is True
    return policy


def _origin(made: Any) -> Origin:
    types: dict[str, Any] = {
        "function": str | None,
        "options": dict,
        "seed": int | None,
        "versions": dict,
    }
    is_whole = isinstance(made, dict) and all(isinstance(made.get(k), t) for k, t in types.items())
    require(is_whole, "provenance is not a record of versions and options")
    return Origin(**{key: made.get(key) for key in types})
