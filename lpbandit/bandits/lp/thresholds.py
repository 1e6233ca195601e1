"""Check Whittle's indices against each arm's linear program."""

from __future__ import annotations

import numpy as np

from lpbandit.bandits.chains import chain_values
from lpbandit.bandits.lp import programs
from lpbandit.bandits.stack import Stack
from lpbandit.errors import require_equal
from lpbandit.support.arrays import Floats

_AGREEMENT = 1e-7


def check_indices(stack: Stack, indices: Floats) -> float:
    """At the price of each index, acting where the index is higher must earn the program's value,
    and so must acting where it is at least as high. Returns the largest difference.

    A copy of the arm starts in every state, so that all of them count.
    """
    bandit, worst = stack.bandit, 0.0
    for kind, own in zip(stack.kinds, np.split(indices, stack.firsts[1:]), strict=True):
        size, name = len(own), str(kind.name)
        everywhere = kind.arguments() | {"count": size, "start": list(kind.states)}
        alone = bandit.alone(everywhere)
        program, arm = programs.arm(alone, 0), alone.stack
        for price in np.unique(own[np.isfinite(own)]).tolist():
            program.model.multiplier[bandit.resources[0]] = price
            value = program.solve().value
            for acts in (own > price, own >= price):
                plays = 2 * np.arange(size) + acts
                rewards = (arm.rewards - price * arm.usage[:, 0])[plays, None]
                gains, values = chain_values(arm.generator[plays], rewards, bandit.decay)
                earned = float(np.mean(values if bandit.decay else gains))
                scale = np.abs(arm.rewards).max() + abs(price) * arm.usage.max()
                slack = _AGREEMENT * scale / (bandit.decay or 1.0)
                require_equal(f"the indices of {name!r} against its program", earned, value, slack)
                worst = max(worst, abs(earned - value))
    return worst
