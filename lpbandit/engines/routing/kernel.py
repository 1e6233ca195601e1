"""How a compiled rule follows the head counts, and decides.

A rule keeps the head counts that it was last told of, and a summary of them that a decision can be
read from: a state's or cell's number, or a tree whose root is the highest key. So telling it of
one change, and most decisions, cost O(log M) with M stations. Where a rule's choice does not stand
in its lane, finding the quickest station costs O(M).

The rules' tables lie end to end, and a field named `first_...` says where one starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpbandit.engines.compiling import Records, helper, record_type
from lpbandit.support.arrays import Floats, Integers

HIGHEST_KEY, TABLE, CELLS, OUTLOOKS = range(4)
# Actions that name no station: discard, draw lots, and ask Python.
NO_STATION, LOTTERY, ASK = -1, -2, -3  # the first is `DISCARD`, and the last `UNLISTED`

PLAN = record_type(
    kind=int,
    total=int,  # of the head counts
    limit=float,  # HIGHEST_KEY: as in `rules.Ranked`
    state=int,  # TABLE: its place in `actions`. CELLS: its place in `cell_starts`
    beyond=int,  # CELLS: the customers past the caps
    options=int,  # TABLE: the stations. CELLS: the slots
    first_lottery=int,
    end_lottery=int,
    first_chance=int,
    first_total=int,  # OUTLOOKS: the totals that have a row
    last_total=int,
    answer=int,  # TABLE: what Python said for this arrival
    redirects=int,  # whether some choices do not stand; see `policies.lanes`
    insists=int,  # whether a discard is among them
)
STATION = record_type(
    head_count=int,
    cap=int,  # a head count past this is read as this
    first_key=int,
    first_link=int,
    end_link=int,
    ranked_to=int,  # the rule cannot decide past this head count, until it is compiled again
    first_slot=int,
    first_level=int,
    first_outlook=int,
    least=int,  # OUTLOOKS: the head count of the first column
    stands_below=int,  # the choice of this station stands at head counts below this
    first_pace=int,
)
# A table by this station's head count and its partner's.
LINK = record_type(partner=int, partner_cap=int, first_entry=int)
# What an entry of such a table adds to the key of this station, and of its partner.
LINK_KEYS = record_type(own=int, partners=int)
# The stations of one kind that hold more than some head count.
LEVEL = record_type(holders=int, first_rise=int)
OUTLOOK = record_type(score=float, worth=float)


class Rules(NamedTuple):
    """Any number of compiled rules for the same stations."""

    plans: Records  # [rule]
    stations: Records  # [rule, station]
    turns: Integers  # [rule]: the stations in the order of ties
    # By head count. HIGHEST_KEY: a score, with the station in the low bits. TABLE: a term of the
    # state's number. CELLS: a rank in the pool.
    keys: Integers
    paces: Integers  # by head count: a rank that is highest at the quickest station
    key_trees: Integers  # [rule]: a binary tree of maxima, with its root at 1
    links: Records
    link_keys: Records
    actions: Integers  # a station, by state
    cell_starts: Integers
    cell_actions: Integers  # a slot, by cell and by the customers beyond the caps
    levels: Records
    level_rises: Integers  # by holders: what one more holder adds to the cell's number
    lottery_states: Integers  # the states or cells that draw lots, in order
    chances: Floats  # cumulative, by lottery and option
    outlooks: Records


@helper
def set_head_count(rules: Rules, rule: int, station: int, head_count: int) -> None:
    """Tell a rule of a station's new head count."""
    plan, own = rules.plans[rule], rules.stations[rule, station]
    before, after = min(own.head_count, own.cap), min(head_count, own.cap)
    change = head_count - own.head_count
    own.head_count = head_count
    plan.total += change
    if plan.kind == HIGHEST_KEY:
        _update_keys(rules, rule, station, before, after)
    elif plan.kind == TABLE:
        plan.state += rules.keys[own.first_key + after] - rules.keys[own.first_key + before]
    elif plan.kind == CELLS:
        plan.beyond += change - (after - before)
        for passed in range(before, after):
            level = rules.levels[own.first_level + passed]
            plan.state += rules.level_rises[level.first_rise + level.holders]
            level.holders += 1
        for passed in range(after, before):
            level = rules.levels[own.first_level + passed]
            level.holders -= 1
            plan.state -= rules.level_rises[level.first_rise + level.holders]


@helper
def _update_keys(rules: Rules, rule: int, station: int, before: int, after: int) -> None:
    own = rules.stations[rule, station]
    change = rules.keys[own.first_key + after] - rules.keys[own.first_key + before]
    for number in range(own.first_link, own.end_link):
        link = rules.links[number]
        column = min(rules.stations[rule, link.partner].head_count, link.partner_cap)
        was = rules.link_keys[link.first_entry + before * (link.partner_cap + 1) + column]
        now = rules.link_keys[link.first_entry + after * (link.partner_cap + 1) + column]
        change += now.own - was.own
        _shift_key(rules.key_trees, rule, link.partner, now.partners - was.partners)
    _shift_key(rules.key_trees, rule, station, change)


@helper
def _shift_key(trees: Integers, rule: int, station: int, change: int) -> None:
    node = (trees.shape[1] >> 1) + station
    key = trees[rule, node] + change
    trees[rule, node] = key
    while node > 1:
        key = max(key, trees[rule, node ^ 1])
        node >>= 1
        trees[rule, node] = key


@helper
def must_ask(rules: Rules, rule: int) -> bool:
    """Whether the rule needs Python's answer before it can decide."""
    return rules.plans[rule].kind == TABLE and rules.actions[rules.plans[rule].state] == ASK


@helper
def decide(rules: Rules, rule: int, draw: float) -> int:
    """The station that gets an arrival, or `NO_STATION`. `draw` is uniform on [0, 1)."""
    plan, choice = rules.plans[rule], own_choice(rules, rule, draw)
    if not plan.redirects:
        return choice
    if choice == NO_STATION:
        stands = not plan.insists
    else:
        stands = rules.stations[rule, choice].head_count < rules.stations[rule, choice].stands_below
    return choice if stands else _highest_rank(rules, rule, True)


@helper
def own_choice(rules: Rules, rule: int, draw: float) -> int:
    """As `decide`, if every choice stands."""
    plan = rules.plans[rule]
    if plan.kind == HIGHEST_KEY:
        key, leaves = rules.key_trees[rule, 1], rules.key_trees.shape[1] >> 1
        is_admitted = key >= leaves and draw < plan.limit - plan.total
        return leaves - 1 - (key & (leaves - 1)) if is_admitted else NO_STATION
    if plan.kind == TABLE:
        action = rules.actions[plan.state]
        if action == LOTTERY:
            return _drawn_option(rules, rule, draw)
        return plan.answer if action == ASK else action
    if plan.kind == CELLS:
        return _named_by_cell(rules, rule, draw)
    return _best_outlook(rules, rule)


@helper
def _drawn_option(rules: Rules, rule: int, draw: float) -> int:
    """The outcome of the present state's lottery."""
    plan, options = rules.plans[rule], rules.plans[rule].options
    states = rules.lottery_states[plan.first_lottery : plan.end_lottery]
    first = plan.first_chance + options * np.searchsorted(states, plan.state)
    option = np.searchsorted(rules.chances[first : first + options], draw, "right")
    return int(option) if option < options else NO_STATION


@helper
def _named_by_cell(rules: Rules, rule: int, draw: float) -> int:
    plan = rules.plans[rule]
    first, end = rules.cell_starts[plan.state], rules.cell_starts[plan.state + 1]
    slot = rules.cell_actions[min(first + plan.beyond, end - 1)]
    if slot == plan.options:
        return _highest_rank(rules, rule, False)
    if slot == LOTTERY:
        slot = _drawn_option(rules, rule, draw)
    if slot == NO_STATION:
        return NO_STATION
    for station in rules.turns[rule]:
        own = rules.stations[rule, station]
        if own.first_slot + min(own.head_count, own.cap) == slot:
            return station
    return NO_STATION


@helper
def _highest_rank(rules: Rules, rule: int, by_pace: bool) -> int:
    """The quickest station, or else the highest in the pool."""
    ranks = rules.paces if by_pace else rules.keys
    chosen, best = NO_STATION, 0
    for station in range(rules.stations.shape[1]):
        own = rules.stations[rule, station]
        rank = ranks[(own.first_pace if by_pace else own.first_key) + own.head_count]
        if rank > best:
            chosen, best = station, rank
    return chosen


@helper
def _best_outlook(rules: Rules, rule: int) -> int:
    plan = rules.plans[rule]
    row = min(max(plan.total, plan.first_total), plan.last_total) - plan.first_total
    chosen, best, worth = NO_STATION, -np.inf, 0.0
    for station in rules.turns[rule]:
        own = rules.stations[rule, station]
        column = min(max(own.head_count, own.least), own.cap) - own.least
        outlook = rules.outlooks[own.first_outlook + row * (own.cap - own.least + 1) + column]
        worth += outlook.worth
        if outlook.score > best:
            chosen, best = station, outlook.score
    return chosen if worth > 0 else NO_STATION
