"""The pairwise bound (Bertsimas and Niño-Mora, 2000).

Every two arms have a joint measure, which is in balance and agrees with each arm's own. The budgets
then hold on average given any one arm's state and action, and not merely on average. Identical arms
need only one pair.
"""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.joint.space import Explored, Space, explore
from lpbandit.bandits.lp import programs
from lpbandit.bandits.lp.measures import Keys, add_measure, add_rows
from lpbandit.bandits.lp.programs import BanditProgram, BoundProgram, play_key
from lpbandit.bandits.occupation import Process, require_coefficients
from lpbandit.bandits.stack import Stack
from lpbandit.errors import ModelError, TooLargeError
from lpbandit.support import budget, work

_MOST_PAIRS = 2000
_LEGEND = (
    "x is the share of time that an arm is in state s and takes action a, and z that of two arms.",
    "In the rows pair_, s and a are the states and actions of both arms, and G and α are joint.",
    "c is what an action uses. marginal and budget_given have a row for each x.",
)


def pairwise(bandit: Bandit) -> BanditProgram:
    """The program of the pairwise bound, for the long-run average or a discount."""
    with budget.job("lp.pairwise"):
        return pairwise_program(Stack(bandit, by_entry=True))


def pairwise_program(stack: Stack) -> BanditProgram:
    bandit, model = stack.bandit, pyo.ConcreteModel("pairwise relaxation")
    if bandit.horizon is not None:
        raise ModelError("The pairwise bound cannot take a horizon.", "Use REL.", key="horizon")
    rows = {
        **{f"pair_{name}": own for name, own in programs.algebra_of(bandit, "z", {}).rows.items()},
        "marginal": "Σ_{s′,a′} z(s,a,s′,a′) = x(s,a)",
        "budget_given": programs.budget_formula(
            bandit, "c(s,a) x(s,a) + Σ_{others} Σ_{s′,a′} c(s′,a′) z(s,a,s′,a′)", "budget·x(s,a)"
        ),
    }
    algebra = programs.algebra_of(bandit, "x", rows, *_LEGEND)
    algebra = replace(
        algebra, variables={**algebra.variables, "z": "z(s,a,s′,a′)", "pair_passing": "y(s,a)"}
    )
    kinds = _pairs_of_kinds(stack)
    singles, by = programs.arms_alone(model, stack)
    program = BoundProgram(model, stack, singles, by, stack.counts, algebra)
    variables, plays = singles.variables, np.zeros((0, 2), dtype=int)
    if kinds:
        process, all_plays = _side_by_side([_pair(stack, *own) for own in kinds], bandit)
        keys = Keys(
            lambda pair: (
                *play_key(stack, all_plays[pair, 0]),
                *play_key(stack, all_plays[pair, 1]),
            ),
            lambda state: (state,),
            lambda block: tuple(stack.kinds[kind].name for kind in kinds[block]),
        )
        doubles = add_measure(model, "z", "pair_", process, bandit, keys)
        variables, plays = variables + doubles.variables, all_plays[doubles.pairs]
    _add_links(model, stack, singles.pairs, plays, variables)
    program.maximise(model.total_reward)
    return program


def _pairs_of_kinds(stack: Stack) -> list[tuple[int, int]]:
    """Refuses a program that is too large, before any of it is built."""
    count = len(stack.kinds)
    if count * (count - 1) // 2 > _MOST_PAIRS:
        raise TooLargeError(f"The pairwise bound takes at most {_MOST_PAIRS:,} pairs.", "Use REL.")
    each = itertools.combinations_with_replacement(range(count), 2)
    kinds = [(i, j) for i, j in each if i < j or stack.counts[i] > 1]
    moves = np.add.reduceat(np.diff(stack.moves.indptr), stack.firsts * stack.width).tolist()
    plays = (stack.sizes * stack.width).tolist()
    others = plays if stack.bandit.is_continuous else moves
    entries = sum(moves[i] * others[j] + moves[j] * others[i] for i, j in kinds) // 2
    require_coefficients(entries, "The pairwise bound")
    budget.require_effort(3 * work.COEFFICIENT * entries / work.STEPS_PER_EFFORT)
    return kinds


def _pair(stack: Stack, first: int, second: int) -> Explored:
    """Two arms that are drawn at random, one of each kind."""
    arms = [np.flatnonzero(stack.kind_of_arm == kind) for kind in (first, second)]
    space = Space(stack, [arms[0][:2]] if first == second else [own[:1] for own in arms])
    start: Counter[int] = Counter()
    for (s, ours), (t, theirs) in itertools.product(
        *(Counter(stack.start[a]).items() for a in arms)
    ):
        start[int(space.numbers(np.array([[s, t]]))[0])] += ours * (theirs - (s == t))
    shares = {number: ways / start.total() for number, ways in start.items() if ways}
    return explore(space, space.choices, shares, for_program=True)


def _side_by_side(pairs: list[Explored], bandit: Bandit) -> tuple[Process, Any]:
    """One process with a block for each, and the plays of its pairs."""
    parts = [programs.viable(own, bandit) for own in pairs]
    sizes = [len(part.start) for part in parts]
    firsts = np.cumsum(sizes) - sizes
    owners = np.concatenate(
        [part.owners + first for part, first in zip(parts, firsts, strict=True)]
    )
    process = Process(
        owners,
        sparse.block_diag([part.moves for part in parts], format="csr"),
        np.concatenate([part.start for part in parts]),
        np.repeat(np.arange(len(parts)), sizes),
        np.arange(len(owners)),
    )
    return process, np.vstack(
        [own.plays[part.pairs] for own, part in zip(pairs, parts, strict=True)]
    )


def _add_links(model: Any, stack: Stack, singles: Any, doubles: Any, variables: list[Any]) -> None:
    """`variables` are the x, whose plays are `singles`, and then the z, which make `doubles`."""
    bandit, count = stack.bandit, len(singles)
    kind_of = stack.kind_of_slot[stack.slot_of_play]
    # Each z is seen from both its arms. Two identical ones are either way round half the time.
    ours, theirs = np.vstack([doubles, doubles[:, ::-1]]).T
    columns, is_alike = (
        count + np.tile(np.arange(len(doubles)), 2),
        kind_of[ours] == kind_of[theirs],
    )
    rows, halves = np.searchsorted(singles, ours), np.where(is_alike, 0.5, 1.0)

    def matrix(weights: Any, rows: Any, own: Any, own_columns: Any) -> Any:
        places = np.append(rows, np.arange(len(own))), np.append(columns, own_columns)
        return sparse.csr_array((np.append(weights, own), places), (len(own), len(variables)))

    partners = [
        (x, kind)
        for x, own in enumerate(kind_of[singles].tolist())
        for kind in range(len(stack.kinds))
        if kind != own or stack.counts[kind] > 1
    ]
    xs, kinds = np.array(partners, dtype=int).reshape(-1, 2).T
    width = len(stack.kinds)
    places = np.searchsorted(xs * width + kinds, rows * width + kind_of[theirs])
    keys = [(*play_key(stack, singles[x]), stack.kinds[kind].name) for x, kind in partners]
    add_rows(model, "marginal", keys, matrix(halves, places, -np.ones(len(xs)), xs), variables, 0.0)
    others = halves * (stack.counts[kind_of[theirs]] - is_alike)
    given = [
        matrix(others * used[theirs], rows, used[singles] - limit, np.arange(count))
        for used, limit in zip(stack.usage.T, bandit.limits, strict=True)
    ]
    keys = [(*play_key(stack, play), name) for name in bandit.resources for play in singles]
    is_exact = np.repeat(bandit.is_exact, count)
    add_rows(model, "budget_given", keys, sparse.vstack(given), variables, 0.0, is_exact)
