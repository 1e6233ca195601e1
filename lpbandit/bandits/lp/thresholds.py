"""Check Whittle's indices against each arm's linear program."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpbandit.bandits.chains import TIE, chain_values
from lpbandit.bandits.lp import programs
from lpbandit.bandits.stack import Stack
from lpbandit.errors import require_at_most, require_equal
from lpbandit.support.arrays import Floats

# A price beyond the ends is this many times the largest index and reward.
_AGREEMENT, _APART, _FAR = 1e-7, 1e-4, 100


def check_indices(stack: Stack, indices: Floats) -> float:
    """Acting where the index is above the price must be optimal: at each index, whichever way its
    own state goes, and between them. Returns the largest difference from the program's value.

    A copy of the arm starts in every state. Even so, the long-run average is blind to states that
    are only passed through. So between indices, the policy's values must also meet the dual's rows.
    """
    bandit, worst = stack.bandit, 0.0
    for kind, own in zip(stack.kinds, np.split(indices, stack.firsts[1:]), strict=True):
        alone = bandit.alone(kind.arguments() | {"count": len(own), "start": list(kind.states)})
        program, arm = programs.arm(alone, 0), alone.stack
        check, largest = (
            f"the indices of {kind.name!r} against its program",
            np.abs(arm.rewards).max(),
        )
        finite = np.unique(own[np.isfinite(own)])
        far = _FAR * (np.abs(finite).max(initial=0.0) + largest / (arm.usage.max() or 1.0))
        ends = np.concatenate([[-far], finite, [far]])
        is_clear = np.diff(ends) > _APART * (np.abs(ends[1:]) + arm.usual_reward)
        between = ((ends[1:] + ends[:-1]) / 2)[is_clear].tolist()
        for price in [*finite.tolist(), *between]:
            program.model.multiplier[bandit.resources[0]] = price
            value, rewards = program.solve().value, arm.rewards - price * arm.usage[:, 0]
            slack = _AGREEMENT * (largest + abs(price) * arm.usage.max()) / (bandit.decay or 1.0)
            for acts in [own > price] if price in between else [own > price, own >= price]:
                earned, excess = _of_policy(arm, rewards, acts)
                require_equal(check, earned, value, slack)
                if price in between:
                    require_at_most(check, excess, 0.0, slack)
                worst = max(worst, abs(earned - value))
    return worst


def _of_policy(arm: Stack, rewards: Floats, acts: Any) -> tuple[float, float]:
    """Its mean value over the starts, and how far an action that loses no gain beats it."""
    plays, decay = 2 * np.arange(len(acts)) + acts, arm.bandit.decay
    gains, values = (
        x.ravel() for x in chain_values(arm.generator[plays], rewards[plays, None], decay)
    )
    excesses = rewards + arm.generator @ values - (gains + decay * values)[arm.slot_of_play]
    excesses -= TIE * (abs(arm.generator) @ np.abs(values))
    keeps_gain = arm.generator @ gains >= -TIE * arm.fastest[0] * np.abs(rewards).max()
    return float(np.mean(values if decay else gains)), float(
        excesses[arm.allowed & keeps_gain].max(initial=0.0)
    )
