"""Bandits solved the plain way, with every arm apart and explicit joint matrices.

It shares no code with lpbandit. A case is the keyword arguments of `Bandit`, with dicts for arms.
"""

import functools
import itertools
import json

import numpy as np
from cases import EXPECTED
from scipy.linalg import block_diag
from scipy.optimize import linprog

CRITERIA = ("average", "discounted", "horizon", "continuous", "continuous discounted")
SHAPES = ("dense", "sparse", "trapping", "forbidding", "sized", "two budgets")


def published(name, count=100):
    """One of the files in expected/bandits, with the same share of `count` arms active."""
    case = json.loads((EXPECTED / "bandits" / f"{name}.json").read_text())
    case["arms"][0]["count"] = count
    return case | {"budget": case["budget"] * count // 100}


def random_matrix(rng, size, shape, are_rates):
    matrix = rng.random((size, size)) + 0.02
    if shape != "dense":
        matrix *= rng.random((size, size)) < (0.25 if shape == "trapping" else 0.5)
        empty = np.flatnonzero(matrix.sum(axis=1) == 0)
        matrix[empty, empty if shape == "trapping" else rng.integers(size, size=len(empty))] = 1
    if are_rates:
        np.fill_diagonal(matrix, 0)
        return matrix - np.diag(matrix.sum(axis=1))
    return matrix / matrix.sum(axis=1, keepdims=True)


def random_case(seed, criterion, shape):
    """Two to four small arms, some of them identical. Its budgets may be impossible."""
    rng, arms = np.random.default_rng(seed), []
    are_rates = criterion.startswith("continuous")
    for count in [(1, 1), (1, 1, 1), (3,), (2, 1), (2, 2), (4,)][rng.integers(6)]:
        size, actions = int(rng.integers(2, 4)), int(rng.choice([2, 2, 3]))
        rewards = rng.normal(size=(actions, size)).round(2)
        if shape == "forbidding":
            for state in np.flatnonzero(rng.random(size) < 0.5):
                rewards[rng.integers(actions), state] = -np.inf
        matrices = [random_matrix(rng, size, shape, are_rates) for _ in range(actions)]
        arm = {"rates" if are_rates else "transitions": matrices, "rewards": rewards}
        arm |= {"count": count, "start": rng.integers(size, size=count).tolist()}
        if shape == "sized":
            arm["usage"] = (
                rng.integers(4, size=(actions, size)) * np.sign(range(actions))[:, None] / 2
            )
        if shape == "two budgets":
            arm["usage"] = {name: [0, *rng.integers(3, size=actions - 1)] for name in ("a", "b")}
        arms.append(arm)
    limit = int(rng.integers(1, 3))
    case = {"arms": arms, "budget": {"a": limit, "b": 2} if shape == "two budgets" else limit}
    case["exactly"] = bool(rng.random() < (0.15 if shape == "two budgets" else 0.4))
    settings = {"discounted": {"discount": 0.9}, "horizon": {"horizon": 4}}
    return case | (settings | {"continuous discounted": {"discount_rate": 0.2}}).get(criterion, {})


def usage_of(case, arm):
    """By action, state and resource."""
    actions, states = np.shape(arm["rewards"])
    given = arm.get("usage", range(actions))
    tables = [given[name] for name in case["budget"]] if isinstance(given, dict) else [given]
    full = [
        np.broadcast_to(np.reshape(table, (actions, -1)), (actions, states)) for table in tables
    ]
    return np.stack(full, axis=2)


def limits_of(case):
    budget = case["budget"]
    return np.array(list(budget.values()) if isinstance(budget, dict) else [budget])


def each_arm(case):
    """Every copy, with its start."""
    for arm in case["arms"]:
        for start in np.broadcast_to(arm.get("start", 0), arm.get("count", 1)):
            yield arm, int(start)


class Joint:
    """`options[state]` has the reward and the row of each joint action that the budgets allow."""

    def __init__(self, case):
        self.case = case
        arms, starts = zip(*each_arm(case), strict=True)
        self.is_continuous = "rates" in arms[0]
        matrices = [np.array(arm["rates" if self.is_continuous else "transitions"]) for arm in arms]
        usages, limits = [usage_of(case, arm) for arm in arms], limits_of(case)
        self.states = list(np.ndindex(*(m.shape[1] for m in matrices)))
        self.start, self.options = self.states.index(starts), []
        for state in self.states:
            self.options.append({})
            for actions in itertools.product(*(range(len(m)) for m in matrices)):
                own = list(zip(actions, state, strict=True))
                reward = sum(
                    np.asarray(arm["rewards"])[at] for arm, at in zip(arms, own, strict=True)
                )
                over = sum(usage[at] for usage, at in zip(usages, own, strict=True)) - limits
                fits = np.all((np.abs(over) if case.get("exactly") else over) < 1e-9)
                if fits and reward > -np.inf:
                    rows = [m[at] for m, at in zip(matrices, own, strict=True)]
                    self.options[-1][actions] = reward, self._row(rows, state)

    def _row(self, rows, state):
        if not self.is_continuous:
            return functools.reduce(np.kron, rows)
        stay = [np.eye(len(row))[s] for row, s in zip(rows, state, strict=True)]
        return sum(
            functools.reduce(np.kron, [*stay[:k], row, *stay[k + 1 :]])
            for k, row in enumerate(rows)
        )

    def optimum(self):
        """`None` if no policy can keep to the budgets."""
        return self._best(lambda *_: self.options)

    def value(self, policy):
        """`None` if the policy breaks a budget, or raises, in a state that it reaches."""

        def options(*time):
            chosen = []
            for state, own in zip(self.states, self.options, strict=True):
                try:
                    actions = tuple(policy(state, *time))
                except ValueError:
                    actions = None
                chosen.append({actions: own[actions]} if actions in own else {})
            return chosen

        return self._best(options)

    def _best(self, options):
        if "horizon" in self.case:
            return self._backwards(options)
        options, alive = options(), np.ones(len(self.states), dtype=bool)
        for _ in self.states:
            safe = [[o for o in own.values() if not np.any(o[1][~alive] > 0)] for own in options]
            alive &= [bool(own) for own in safe]
        if not alive[self.start]:
            return None
        if "discount" in self.case or "discount_rate" in self.case:
            keep = self.case.get("discount", 1.0)
            return self._discounted(safe, alive, keep, self.case.get("discount_rate", 1 - keep))
        # As the discount rate vanishes, the value times that rate tends to the long-run average.
        near, nearer = (rate * self._discounted(safe, alive, 1.0, rate) for rate in (2e-6, 1e-6))
        return 2 * nearer - near

    def _discounted(self, options, alive, keep, rate):
        """By policy iteration."""
        eye, tables = np.eye(len(alive)), []
        for state in np.flatnonzero(alive):
            rewards, rows = map(np.array, zip(*options[state], strict=True))
            drifts = rows if self.is_continuous else keep * (rows - eye[state])
            tables.append(np.column_stack([rewards, drifts[:, alive]]))
        chosen = np.array([table[0] for table in tables])
        seen = set()
        while chosen.tobytes() not in seen:
            seen.add(chosen.tobytes())
            values = np.linalg.solve(rate * np.eye(len(chosen)) - chosen[:, 1:], chosen[:, 0])
            weights = np.append(1, values)
            best = np.array([table[np.argmax(table @ weights)] for table in tables])
            is_better = best @ weights > chosen @ weights + 1e-14 * np.abs(weights).max()
            chosen[is_better] = best[is_better]
        return values[alive[: self.start].sum()]

    def _backwards(self, options):
        values = np.zeros(len(self.states))
        for time in reversed(range(self.case["horizon"])):
            worths = [
                [reward + row[row > 0] @ values[row > 0] for reward, row in own.values()]
                for own in options(time)
            ]
            values = np.array([max(own, default=-np.inf) for own in worths])
        return None if values[self.start] == -np.inf else values[self.start]


def plain_relaxation(case):
    """The textbook linear program, with a measure for every copy of every arm."""
    blocks, rights, costs, used = [], [], [], []
    steps, keep = case.get("horizon"), case.get("discount", 1.0)
    decay = case.get("discount_rate", 1 - keep)
    for arm, start in each_arm(case):
        allowed = np.array(arm["rewards"]) > -np.inf
        eye = np.eye(allowed.shape[1])
        rewards, uses = np.array(arm["rewards"])[allowed], usage_of(case, arm)[allowed].T
        rows = np.array(arm.get("rates", arm.get("transitions")))[allowed].T
        leaving = eye[:, np.nonzero(allowed)[1]]
        generator = rows if "rates" in arm else keep * (rows - leaving)
        if steps:
            blocks.append(np.kron(np.eye(steps), leaving) - np.kron(np.eye(steps, k=-1), rows))
            rights.append(np.kron(np.eye(steps)[0], eye[start]))
            costs.append(np.tile(rewards, steps))
            used.append(np.kron(np.eye(steps), uses))
        elif decay:
            blocks.append(decay * leaving - generator)
            rights.append(decay * eye[start])
            costs.append(rewards / decay)
            used.append(uses)
        else:
            blocks.append(np.block([[generator, 0 * generator], [leaving, -generator]]))
            rights.append(np.append(0 * eye[start], eye[start]))
            costs.append(np.append(rewards, 0 * rewards))
            used.append(np.hstack([uses, 0 * uses]))
    balance, right = block_diag(*blocks), np.concatenate(rights)
    used, limits = np.hstack(used), np.tile(limits_of(case), steps or 1)
    rows = {"A_eq": balance, "b_eq": right, "A_ub": used, "b_ub": limits}
    if case.get("exactly"):
        rows = {"A_eq": np.vstack([balance, used]), "b_eq": np.append(right, limits)}
    found = linprog(-np.concatenate(costs), **rows)
    assert found.success, found.message
    return -found.fun


def bernoulli_arm(pulls):
    """A coin with a uniform prior. Its state is the (α, β) of its posterior."""
    states = [(a, total - a) for total in range(2, pulls + 3) for a in range(1, total)]
    position, pulled = {s: k for k, s in enumerate(states)}, np.zeros((len(states), len(states)))
    for (a, b), k in position.items():
        pulled[k, position.get((a + 1, b), k)] += a / (a + b)
        pulled[k, position.get((a, b + 1), k)] += b / (a + b)
    rewards = [np.zeros(len(states)), np.array([a / (a + b) for a, b in states])]
    return {"transitions": [np.eye(len(states)), pulled], "rewards": rewards, "states": states}


def dense_arm(seed, size, **keys):
    rng = np.random.default_rng(seed)
    matrices = rng.dirichlet(np.ones(size), (2, size))
    return {"transitions": matrices, "rewards": rng.random((2, size)), **keys}
