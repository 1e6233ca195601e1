"""Whether the budgets can be met in a joint state, and the words for when they cannot."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lpbandit.bandits.stack import Stack
from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.results.wording import listed
from lpbandit.support.arrays import Floats, Integers

_MOST_DESCRIBED = 4


def require_affordable_start(stack: Stack) -> None:
    if stack.is_always_affordable:
        return
    if best_within_budgets(stack, stack.start_counts, np.zeros(len(stack.rewards))) is None:
        raise unaffordable(stack, stack.start, "at the start")


def best_within_budgets(stack: Stack, counts: Integers, scores: Floats) -> Integers | None:
    """How many arms make each play, for the greatest sum of `scores`; `None` if no way fits.

    `counts` are the arms in each slot. It solves an integer program.
    """
    from lpbandit.workbench.highs import Matrix, optimum

    plays = np.flatnonzero(stack.allowed & (counts[stack.slot_of_play] > 0))
    slots, rows = np.unique(stack.slot_of_play[plays], return_inverse=True)
    all_play = sparse.csr_array((np.ones(len(plays)), (rows, np.arange(len(plays)))))
    matrix = Matrix(
        scores[plays],
        sparse.vstack([all_play, sparse.csr_array(stack.usage[plays].T)], format="csc"),
        (np.append(counts[slots], stack.least), np.append(counts[slots], stack.most)),
        (np.zeros(len(plays)), counts[slots][rows].astype(float)),
        integers=np.ones(len(plays), dtype=bool),
    )
    made = np.zeros(len(scores), dtype=np.int64)
    try:
        made[plays] = np.rint(optimum(matrix).values)
    except InfeasibleError:
        return None
    return made if stack.fits(made @ stack.usage) else None


def budget_text(stack: Stack) -> str:
    """Such as "the budget of exactly 3"."""
    bandit = stack.bandit
    limits = zip(bandit.resources, bandit.limits, bandit.is_exact, strict=True)
    named = isinstance(bandit.budget, dict)
    amounts = [
        f"{'exactly' if is_exact else 'at most'} {limit:.10g}{f' {name}' * named}"
        for name, limit, is_exact in limits
    ]
    return f"the budget of {listed(amounts)}"


def usage_text(used: Floats) -> str:
    return " and ".join(f"{amount:.10g}" for amount in used)


def unaffordable(stack: Stack, slots: Integers, when: str) -> ModelError:
    """The error for a joint state in which no actions meet the budgets."""
    bandit, described = stack.bandit, []
    _, arms, counts = np.unique(slots, return_index=True, return_counts=True)
    is_allowed = stack.allowed_actions
    # Those with the least choice are the likeliest cause.
    for k in np.argsort(is_allowed[slots[arms]].sum(axis=1), kind="stable")[:_MOST_DESCRIBED]:
        slot, arm = slots[arms[k]], bandit.arms[bandit.entry_of[arms[k]]]
        options = [
            f"{arm.actions[a]!r} (using {usage_text(stack.usage[slot * stack.width + a])})"
            for a in np.flatnonzero(is_allowed[slot])
        ]
        state = arm.states[slot - stack.firsts[stack.kind_of_slot[slot]]]
        who = f"arm {arm.name!r}" + f" ({counts[k]:,} of them)" * int(counts[k] > 1)
        described.append(f"{who} in state {state!r} may take action {' or '.join(options)}")
    more = "; and so on" * (len(arms) > _MOST_DESCRIBED)
    return ModelError(
        f"{budget_text(stack)} cannot be met {when}: {'; '.join(described)}{more}.",
        f"Change the budget{' or exactly' * bool(bandit.exactly)}, or allow more actions.",
        key="budget",
    )


def cannot_be_kept_up(stack: Stack) -> ModelError:
    """The error for a budget that is met at the start, but that the arms then outgrow."""
    has_no_choice = stack.allowed_actions.sum(axis=1) == 1
    example = ""
    for play in np.flatnonzero(stack.allowed & has_no_choice[stack.slot_of_play])[:1]:
        arm, state, action = stack.labels(play)
        example = f" In state {state!r}, arm {arm!r} may take only action {action!r}."
    return ModelError(
        f"{budget_text(stack)} cannot be kept up, since the arms come to states whose actions do "
        f"not allow it.{example}",
        "Change the budget, or allow more actions.",
        key="budget",
    )
