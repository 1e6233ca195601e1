"""The best plan for one period: branch and bound, then a local search if that cannot finish."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lpbandit.errors import InfeasibleError, SolverError, require_at_most
from lpbandit.planning.staffing.bounds import Relaxation
from lpbandit.planning.staffing.judge import TOLERANCE, Judge
from lpbandit.planning.staffing.problem import OPTIMAL, SHARED_QUEUE, Plan, StaffingProblem
from lpbandit.planning.staffing.trials import Trial
from lpbandit.support import budget

# Branch and bound gives up after this many boxes a unit of effort, or when the judge's is spent.
_BOXES_PER_EFFORT = 3_000
# The local search judges this many neighbours, or more with a shared queue, where they are cheap.
# Its first steps are this share of the largest team.
_MOST_NEIGHBOURS, _MOST_SHARED_NEIGHBOURS, _FIRST_STEP = 24, 240, 0.05
_MOST_CONFIRMATIONS = 10
# Outlays this close are equal, and a bound may pass an exact outlay by this share of the money.
_ROUNDING, _AGREEMENT = 1e-12, 1e-5


@dataclass(frozen=True, eq=False)
class Found:
    """No plan meets the targets with less outlay than `bound`."""

    trial: Trial
    bound: float
    is_proven: bool


@dataclass(frozen=True, order=True)
class _Box:
    """`promise` is the `bound`, or a guess above it. Of equally promising boxes the smallest comes
    first, so that ties reach a plan. `priced` is how often the prices had changed when a plan's
    bound was last brought up to date.
    """

    promise: float
    width: int
    fewest: Plan
    most: Plan
    bound: float
    priced: int | None = None


class Search:
    def __init__(self, problem: StaffingProblem, judge: Judge, effort: float) -> None:
        self._problem, self._judge = problem, judge
        self._price_changes = 0
        self._most_boxes = int(_BOXES_PER_EFFORT * effort / math.sqrt(len(problem.rates)))
        self._best: Trial | None = None
        self._boxes: list[_Box] = []
        # The bounds of the plans that have been judged.
        self._judged: dict[Plan, float] = {}
        self._capacities = problem.speeds * problem.copies

    def run(self) -> Found:
        problem = self._problem
        if not problem.system.arrival_rate:
            self._consider(problem.fewest)
            assert self._best is not None
            return Found(self._best, self._best.outlay, True)
        problem.require_possible_limits()
        self._relaxation = Relaxation(problem)
        self._add(problem.fewest, problem.most, -math.inf)
        self._branch_and_bound()
        self._refine()
        bound = min([math.inf, *self._judged.values(), *(box.bound for box in self._boxes)])
        if bound == math.inf:
            raise self._infeasible()
        if self._is_open():
            self._climb(self._boxes[0].fewest, self._boxes[0].most)
            self._climb(problem.fewest, problem.most)
            self._improve()
        if self._best is None:
            raise SolverError(
                "No plan was found that meets the targets, though none is proven impossible.",
                "Raise max_servers, loosen a target, or use the policy 'shared_queue'.",
            )
        best = self._best if self._best.is_exact else self._confirmed(self._best)
        stake = problem.wages(best.plan) + abs(best.outlay)
        is_solved = problem.policy == OPTIMAL and problem.outlay_varies
        allowed = stake * (2 * TOLERANCE if is_solved else 2 * _ROUNDING)
        is_exact = best.is_exact or not problem.outlay_varies
        is_proven = is_exact and best.outlay - bound <= allowed
        turnover = stake + problem.system.arrival_rate * problem.money_per_call
        if best.is_exact:
            require_at_most("the staffing bound", bound, best.outlay, _AGREEMENT * turnover)
        return Found(best, min(bound, best.outlay) if is_proven else bound, is_proven)

    def _add(self, fewest: Plan, most: Plan, known: float) -> None:
        if not self._judge.rules_out(most):
            bound = max(known, self._relaxation.of_box(fewest, most))
            if bound < math.inf:
                width = sum(most) - sum(fewest)
                heapq.heappush(self._boxes, _Box(bound, width, fewest, most, bound))

    def _could_improve(self, bound: float) -> bool:
        best = self._best
        return bound < (math.inf if best is None else best.outlay - _ROUNDING * abs(best.outlay))

    def _is_open(self) -> bool:
        return bool(self._boxes) and self._could_improve(self._boxes[0].promise)

    def _branch_and_bound(self) -> None:
        """Take the box with the least bound: halve it or, if it is one plan, judge that."""
        for _ in range(self._most_boxes):
            if not self._is_open() or not self._judge.branching.left:
                return
            box = self._boxes[0]
            if box.priced is not None and not self._judge.is_small(box.most):
                return
            heapq.heappop(self._boxes)
            if box.width:
                self._halve(box)
            elif self._judge.rules_out(box.most):
                continue
            elif box.priced != self._price_changes:
                heapq.heappush(self._boxes, self._tightened(box))
            else:
                self._consider(box.most)
                self._judged[box.most] = max(box.bound, self._judge(box.most).bound)

    def _tightened(self, box: _Box) -> _Box:
        """One plan's box, with the bounds that are dearer to work out."""
        plan, bound, promise = box.most, box.bound, box.promise
        if box.priced is None:
            bound, promise = max(bound, self._relaxation.pooled(plan)), self._judge.guess(plan)
        if self._could_improve(bound):
            enough = math.inf if self._best is None else self._best.outlay
            bound = max(bound, self._judge.priced_bound(plan, enough))
        return _Box(max(bound, promise), 0, plan, plan, bound, self._price_changes)

    def _refine(self) -> None:
        """Solve finely the plans whose rough solves are all that leaves the best in doubt."""
        for plan in sorted(self._judged, key=self._judged.__getitem__):
            is_in_doubt = not self._is_open() and self._could_improve(self._judged[plan])
            if is_in_doubt and self._judge.refine(plan):
                self._consider(plan)
                self._judged[plan] = max(self._judged[plan], self._judge(plan).bound)

    def _halve(self, box: _Box) -> None:
        fewest, most = box.fewest, box.most
        m = int((np.subtract(most, fewest) * self._capacities).argmax())
        middle = (fewest[m] + most[m]) // 2
        self._add(fewest, (*most[:m], middle, *most[m + 1 :]), box.bound)
        self._add((*fewest[:m], middle + 1, *fewest[m + 1 :]), most, box.bound)

    def _consider(self, plan: Plan) -> bool:
        """Whether the plan meets the targets. It becomes the best if its outlay is the least."""
        verdict = self._judge(plan)
        trial = verdict.trial
        if trial is None or not trial.meets_targets:
            return False
        if self._could_improve(trial.outlay):
            self._best = trial
            self._judge.prices.update(verdict.prices)
            self._price_changes += bool(verdict.prices)
        return True

    def _grown(self, plan: Plan, extra: int, *limits: Plan) -> Plan:
        """With `extra` servers where capacity is cheapest, up to each of the `limits` in turn."""
        grown = list(plan)
        # At one price, to single precision, many slow servers answer sooner than a few fast ones.
        prices = (self._problem.server_costs / self._capacities).astype(np.float32)
        order = np.lexsort((self._problem.speeds, prices)).tolist()
        for limit, m in itertools.product((*limits, self._problem.most), order):
            added = max(min(extra, limit[m] - grown[m]), 0)
            grown[m], extra = grown[m] + added, extra - added
        return tuple(grown)

    def _climb(self, fewest: Plan, most: Plan) -> None:
        """Add as few servers to `fewest` as meet the targets, staying within `most` if they can."""

        def suffices(extra: int) -> bool:
            plan = self._grown(fewest, extra, most)
            return self._relaxation.of_box(plan, plan) < math.inf and self._consider(plan)

        room, failed, enough = sum(self._problem.most) - sum(fewest), -1, 0
        while not suffices(enough):
            if enough >= room:
                return
            failed, enough = enough, min(2 * enough + 1, room)
        while enough - failed > 1:
            middle = (failed + enough) // 2
            failed, enough = (failed, middle) if suffices(middle) else (middle, enough)

    def _improve(self) -> None:
        """Move servers in ever smaller steps, trying first the plans with the least bounds."""
        if self._best is None:
            return
        step, tried = max(int(_FIRST_STEP * max(self._best.plan)), 1), {self._best.plan}
        # With a fixed outlay the climb has already found the right size.
        step = step if self._problem.outlay_varies else 1
        most = _MOST_SHARED_NEIGHBOURS if self._problem.policy == SHARED_QUEUE else _MOST_NEIGHBOURS
        while step and len(tried) <= most:
            before = self._best
            near = set(self._neighbours(before.plan, step)) - tried
            bounds = {plan: self._close_bound(plan) for plan in near}
            hopeful = sorted((b, plan) for plan, b in bounds.items() if self._could_improve(b))
            for _, plan in hopeful[: most // (1 + step.bit_length())]:
                tried.add(plan)
                if self._consider(plan) and self._best is not before:
                    break
            else:
                step //= 2

    def _close_bound(self, plan: Plan) -> float:
        """The dearer bounds are tried only where the first leaves hope."""
        bound = self._relaxation.of_box(plan, plan)
        box = _Box(bound, 0, plan, plan, bound)
        return self._tightened(box).promise if self._could_improve(bound) else bound

    def _neighbours(self, plan: Plan, step: int) -> Iterator[Plan]:
        problem = self._problem
        for fewer, more in itertools.permutations([None, *range(len(plan))], 2):
            budget.tick()
            moved = [n + step * ((m == more) - (m == fewer)) for m, n in enumerate(plan)]
            yield tuple(np.clip(moved, problem.fewest, problem.most).tolist())

    def _confirmed(self, trial: Trial) -> Trial:
        """The search favours lucky runs, so add servers until a fresh run agrees."""
        candidate: Trial | None = trial
        plan = trial.plan
        for round_number in range(1, _MOST_CONFIRMATIONS + 1):
            if candidate is not None:
                fresh = self._judge.again(candidate, round_number)
                if fresh.meets_targets:
                    return fresh
            plan = self._grown(plan, 1)
            candidate = self._judge(plan).trial
        raise SolverError(
            "Simulation could not confirm that any plan meets the targets.",
            "Raise max_servers, or loosen a target.",
        )

    def _infeasible(self) -> InfeasibleError:
        """Says what the largest plan achieves, where that is quick to find."""
        problem = self._problem
        reached = self._judge.plain_misses(problem.most)
        limits = problem.limits
        at_fault = reached or {target.name for target in problem.asked.targets.limits}
        names = [name for name in limits if name in at_fault]
        asked = " and ".join(f"{name} = {limits[name]:g}" for name in names)
        reason = f"No staffing up to ({problem.largest}) meets the targets"
        if reached:
            values = " and ".join(f"{reached[name]:.4g}" for name in names)
            rule = " by the quickest answer" * (problem.policy == OPTIMAL)
            reason += f". Against {asked}, that many servers reach {values}{rule}."
        else:
            reason += f" ({asked or 'only that nobody is turned away'}) with a stable queue."
        remedy = "Raise max_servers, or loosen a target."
        if "max_discard_fraction" in reached and not problem.may_discard:
            remedy = "Remove a capacity, or allow some discards with max_discard_fraction."
        return InfeasibleError(reason, names, remedy=remedy)
