"""A policy that lists its actions in every joint state, as the optimal one does."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.budgets import budget_text
from lpbandit.bandits.joint.optimal import NO_ACTION, action_type
from lpbandit.bandits.joint.space import Space
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.errors import ModelError
from lpbandit.policies import files
from lpbandit.results import notebook
from lpbandit.support import budget, work
from lpbandit.support.arrays import Integers
from lpbandit.support.lazy import pd


class TablePolicy(BanditPolicy):
    """`actions` are by step, joint state and arm, as `Space` lists them."""

    kind = "table"
    saved_keys = ("actions",)

    def __init__(self, bandit: Bandit, name: str, actions: Integers) -> None:
        super().__init__(bandit, name)
        self.actions = actions

    @cached_property
    def _space(self) -> Space:
        return Space(self.bandit.stack)

    def plays(self, slots: Integers, step: int) -> Integers:
        budget.spend(5 * work.KERNEL_CALL + work.JOINT_ENTRY * slots.size)
        # Slots are numbered kind by kind, so this is the order of the space.
        order = np.argsort(slots, axis=1, kind="stable")
        listed = self.actions[step, self._space.numbers(np.take_along_axis(slots, order, axis=1))]
        if np.any(listed == NO_ACTION):
            raise ModelError(
                f"from these states, no policy can keep to {budget_text(self.bandit.stack)}.",
                "The optimal policy never reaches them from the start states.",
                key="states",
            )
        actions = np.empty_like(slots)
        np.put_along_axis(actions, order, listed, axis=1)
        return slots * self.bandit.stack.width + actions

    def to_frame(self) -> pd.DataFrame:
        """Every arm's `NAME.state` and `NAME.action`, in each joint state and step.

        Identical arms are interchangeable, so they are listed only in the order of their states.
        """
        steps, numbers = np.nonzero(self.actions[:, :, 0] != NO_ACTION)
        self._space.require_memory(len(numbers), 200 * len(self._space.arms), "This policy's table")
        return self._frame(steps, numbers)

    def _html(self) -> str:
        numbers = np.flatnonzero(self.actions[0, :, 0] != NO_ACTION)
        first, arms = numbers[: notebook.MOST_ROWS], notebook.MOST_COLUMNS
        frame = self._frame(0 * first, first, arms).drop(columns="time", errors="ignore")
        cells = frame.map(str).to_numpy()
        chosen = cells[:, ::2] + " → " + cells[:, 1::2]
        rows = [
            {"": n} | dict(zip(self.bandit.names, own, strict=False))
            for n, own in enumerate(chosen)
        ]
        plural = "joint states" + " at the first step" * (len(self.actions) > 1)
        table = notebook.records(rows, len(numbers), plural)
        key = notebook.paragraph("Each arm's state, and the action that it takes.")
        return key + table + notebook.part_of(arms, len(self._space.arms), "arms")

    def _frame(self, steps: Integers, numbers: Integers, arms: int | None = None) -> pd.DataFrame:
        bandit, space, stack = self.bandit, self._space, self.bandit.stack
        slots, columns = space.slots(numbers), {}
        for column in np.argsort(space.arms)[:arms]:
            k = space.arms[column]
            arm, states = (
                bandit.arms[bandit.entry_of[k]],
                slots[:, column] - stack.firsts[stack.kind_of_arm[k]],
            )
            columns[f"{bandit.names[k]}.state"] = [arm.states[s] for s in states.tolist()]
            own = self.actions[steps, numbers, column].tolist()
            columns[f"{bandit.names[k]}.action"] = [arm.actions[a] for a in own]
        return pd.DataFrame(({} if bandit.horizon is None else {"time": steps}) | columns)

    @property
    def advice(self) -> str:
        return "Look the arms' states up in the policy's table, or call the policy with them."

    def _saved(self) -> dict[str, Any]:
        return {"actions": files.Packed(self.actions, _file_type(self.bandit))}

    @classmethod
    def _loaded(cls, bandit: Bandit, saved: Mapping[str, Any]) -> TablePolicy:
        stack, space = bandit.stack, Space(bandit.stack)
        shape = bandit.horizon or 1, space.size, len(space.arms)
        table = files.unpacked("actions", saved["actions"], _file_type(bandit), int(np.prod(shape)))
        files.require(NO_ACTION <= table.min() <= table.max() < stack.width, "actions are unknown")
        firsts = space.slots(np.arange(space.size)) * stack.width
        for actions in budget.paced(table.reshape(shape)):
            plays = (firsts + actions)[np.all(actions != NO_ACTION, axis=1)]
            is_valid = (
                stack.allowed[plays].all() and stack.fits(stack.usage[plays].sum(axis=1)).all()
            )
            files.require(is_valid, "actions are forbidden, or miss the budget")
        return cls(bandit, saved["name"], table.reshape(shape))


def _file_type(bandit: Bandit) -> str:
    return f"<i{action_type(bandit.stack).itemsize}"
