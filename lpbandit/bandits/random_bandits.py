"""Seeded random bandits. Users' studies rest on these numbers, so they never change."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from lpbandit.bandits.arm import MOST_ARMS, Arm
from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.matrices import Matrix
from lpbandit.errors import ModelError
from lpbandit.support import checks
from lpbandit.support.budget import require_bytes
from lpbandit.support.draws import Spread, between, ends_of, uniforms

# How many moves a state has under each structure. In a dense arm, it has one to every state.
_MOVES = {"dense": None, "sparse": 4, "birth_death": 3}
_BYTES_PER_MOVE = 48


def random_bandit(
    arms: int = 3,
    seed: int = 0,
    *,
    states: int = 4,
    actions: int = 2,
    count: int = 1,
    structure: str = "dense",
    continuous: bool = False,
    reward: Spread = (0.0, 1.0),
    passive_reward: Spread | None = None,
    budget: float | None = None,
    budget_share: float | None = None,
    exactly: bool = False,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
) -> Bandit:
    """A bandit of so many `arms`, each with `count` copies. A seed always gives the same one.

    From a state, a "dense" arm may move anywhere, and a "birth_death" arm one up or down. A
    "sparse" arm may move to the next state round a cycle, or to two that are drawn at random. Any
    may stay. The chances are uniform on the simplex, or if time is `continuous`, each rate is
    uniform from 0 to 1. Rewards are uniform within `reward`, or for action 0 `passive_reward`.

    Unless `budget` is given, it is `budget_share` of the most that the arms can use, by default a
    third, as the nearest whole number and at least 1. A larger bandit starts with the smaller.
    """
    arms, count = checks.whole("arms", arms, most=MOST_ARMS), checks.whole("count", count)
    seed, states = checks.whole("seed", seed, least=0), checks.whole("states", states)
    actions = checks.whole("actions", actions, least=2)
    moves = _MOVES[checks.choice("structure", structure, list(_MOVES))] or states
    continuous = checks.flag("continuous", continuous)
    active = passive = ends_of("reward", reward, checks.real)
    if passive_reward is not None:
        passive = ends_of("passive_reward", passive_reward, checks.real)
    if budget is None:
        share = 1 / 3 if budget_share is None else checks.fraction("budget_share", budget_share)
        budget = max(math.floor(round(share * (arms * count * (actions - 1)), 9) + 0.5), 1)
    elif budget_share is not None:
        raise ModelError("budget and budget_share are both given.", "Keep one.", key="budget")
    size = arms * actions * states * moves * _BYTES_PER_MOVE
    require_bytes(size, "This bandit needs", "Give fewer states, or structure='sparse'.", "states")

    def arm(number: int) -> Arm:
        labels = [f"{seed}/arm/{number}/{action}" for action in range(actions)]
        matrices = [_matrix(label, states, structure, continuous) for label in labels]
        rewards = [
            between(active if action else passive, uniforms(states, label, "reward"))
            for action, label in enumerate(labels)
        ]
        if continuous:
            return Arm(rates=matrices, rewards=rewards, count=count)
        return Arm(matrices, rewards, count=count)

    return Bandit(map(arm, range(1, arms + 1)), budget, exactly, discount, discount_rate, horizon)


def _matrix(label: str, states: int, structure: str, continuous: bool) -> Matrix:
    """One action's. Moves that end in the same state add up, and all sums are exact."""
    here, moves = np.arange(states)[:, None], _MOVES[structure] or states
    if structure == "dense":
        targets = np.broadcast_to(here.T, (states, states))
    elif structure == "birth_death":
        targets = np.clip(here + np.array([-1, 0, 1]), 0, states - 1)
    else:
        drawn = (states * uniforms(2 * states, label, "targets")).astype(int).reshape(states, 2)
        targets = np.hstack([here, (here + 1) % states, drawn])
    weights = uniforms(states * moves, label, "moves").reshape(states, moves)
    if not continuous:
        # The gaps between sorted uniform numbers are uniform on the simplex.
        weights = np.diff(np.sort(weights[:, 1:]), prepend=0.0, append=1.0)
    places = here.repeat(moves), targets.ravel()
    matrix = sparse.csr_array((weights.ravel(), places), shape=(states, states))
    return matrix - sparse.diags_array(weights.sum(axis=1)) if continuous else matrix
