"""A policy's Markov chain as a graph, and the states that it visits.

Every state leads to the empty one, so the states reached from there are the one recurrent class.
Where there are infinitely many, or too many to list, the chain is cut off where the policy as
good as never goes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from lpbandit.errors import TooLargeError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike
from lpbandit.polyhedral.usage import MOST_CHAIN_STATES, policy_or_index
from lpbandit.solver.caps import CapSearch
from lpbandit.solver.long_run import joint_long_run
from lpbandit.solver.spaces import space_of
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import Caps
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import nx, pd

_MOST_NODES = 250_000
# How large a box to search for the end of states too rare to matter to an evaluation.
_MOST_SEARCHED, _MOST_EXTRA_PLACES = 50_000, 1000


@dataclass(frozen=True, eq=False)
class _Chain:
    """The rates between all states of a box, and the numbers of those reached from empty.

    Row m of `cut_off` marks the reached states that send arrivals past station m's cap.
    """

    caps: Caps
    rates: Any
    reached: Integers
    cut_off: Any

    @property
    def head_counts(self) -> tuple[Integers, ...]:
        return np.unravel_index(self.reached, boxes.shape_of(self.caps))


def transition_graph(
    system: System,
    policy: PolicyLike | None = None,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> nx.DiGraph:
    """The chain of a policy (by default the index policy) over the states that it visits.

    Nodes are tuples of head counts, with the long-run `probability` and `cut_off`, as in
    `visited_states`. Edges have the `station`, the `event` ("arrival" or "departure"), its `rate`,
    and the `probability` that it is the next move. A discard moves nothing, so it has no edge.
    `graph.graph["complete"]` says that no state is cut off.
    """
    taken_by("transition_graph", system)
    with budget.job("transition_graph", time_limit, progress):
        chain, chances = _solved_chain(system, policy_or_index(system, policy))
    if len(chances) > _MOST_NODES:
        raise TooLargeError(
            f"The graph needs {budget.count_text(len(chances))} nodes, and holds at most "
            f"{_MOST_NODES:,}.",
            "visited_states lists them as a table.",
        )
    counts, cut_off = np.column_stack(chain.head_counts), chain.cut_off.any(axis=0)
    nodes = list(map(tuple, counts.tolist()))
    graph = nx.DiGraph(stations=system.names, complete=not cut_off.any())
    for node, chance, is_cut in zip(nodes, chances.tolist(), cut_off.tolist(), strict=True):
        graph.add_node(node, probability=chance, cut_off=is_cut)
    rates = chain.rates[chain.reached][:, chain.reached].tocoo()
    moves = counts[rates.col] - counts[rates.row]
    shares = rates.data / rates.sum(axis=1)[rates.row]
    columns = rates.row, rates.col, np.abs(moves).argmax(1), moves.sum(1), rates.data, shares
    for source, target, m, move, rate, share in zip(*(c.tolist() for c in columns), strict=True):
        labels = {"station": system.names[m], "event": "arrival" if move > 0 else "departure"}
        graph.add_edge(nodes[source], nodes[target], **labels, rate=rate, probability=share)
    return graph


def visited_states(
    system: System,
    policy: PolicyLike | None = None,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The nodes of `transition_graph`, indexed by head counts, with their long-run `probability`.

    `cut_off` marks a state from which the policy goes on to states that are not listed. Those,
    and listed states of probability 0, are together too rare to show in an exact evaluation.
    """
    taken_by("visited_states", system)
    with budget.job("visited_states", time_limit, progress):
        chain, chances = _solved_chain(system, policy_or_index(system, policy))
    index = pd.MultiIndex.from_arrays(chain.head_counts, names=system.names)
    return pd.DataFrame({"probability": chances, "cut_off": chain.cut_off.any(axis=0)}, index)


def _solved_chain(system: System, policy: Policy) -> tuple[_Chain, Floats]:
    with budget.part(states=MOST_CHAIN_STATES):
        run = joint_long_run(system, policy)
    likely = _chain(system, run.routing)
    # The policy may go a little further, too rarely for an evaluation to notice, and then stop.
    search = CapSearch(system.stations, likely.caps, "the states that the policy visits")
    for caps in search:
        chain = likely
        if caps != likely.caps:
            chain = _chain(system, run.space.within(caps).laid_out(policy, system))
        if not chain.cut_off.any():
            break
        triples = zip(system.stations, caps, chain.cut_off.any(axis=1), strict=True)
        search.caps = tuple(s.within_capacity(2 * n + 1) if cut else n for s, n, cut in triples)
        is_too_far = max(search.caps) > max(likely.caps) + _MOST_EXTRA_PLACES
        if is_too_far or boxes.count_states(search.caps) > _MOST_SEARCHED:
            chain = likely
            break
    visits = run.space.within(chain.caps).visits_from(run.space, run.distribution)
    return chain, visits.ravel()[chain.reached]


def _chain(system: System, routing: Decisions) -> _Chain:
    space = space_of(routing)
    everywhere = routing.met(np.ones(space.cells.shape), system.streams.shares)
    rates = space.rates(system, routing)
    reached = np.sort(breadth_first_order(rates, 0, return_predecessors=False))
    cut_off = np.zeros((len(space.caps), len(reached)), dtype=bool)
    for m, station in enumerate(system.stations):
        if space.caps[m] != station.room and system.arrival_rate:
            by_class = space.spilling(routing, everywhere, m).reshape(-1, space.cells.size)
            cut_off[m] = by_class[:, reached].any(axis=0)
    return _Chain(space.caps, rates, reached, cut_off)
