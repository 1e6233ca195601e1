"""A plain solver that shares no code with lpbandit, for the tests' expected values.

A `model` is the dict of a model file, with rates rather than mean times and no `count`. `caps`
gives the most customers at each station; an arrival sent past a cap or a capacity is discarded.
A policy is a function from the tuple of head counts to a station's position, or `None` to discard.

Run this file to recompute tests/expected.
"""

import csv
import itertools
import json
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

EXPECTED = Path(__file__).parent / "expected"
SITES = Path(__file__).parent / "sites"
MOST_ROUNDS = 200


def exact(number):
    """The decimal as written, so that equal indices are exactly tied."""
    return Fraction(str(number))


def rates(station, n):
    """The station's total service and abandonment rates with n customers."""
    if "service_rates" in station:
        service = [0, *map(exact, station["service_rates"])]
        leaving = [0, *map(exact, station.get("abandonment_rates", [0]))]
        beyond = max(n + 1 - len(leaving), 0)
        step = leaving[-1] - leaving[-2]
        return service[min(n, len(service) - 1)], leaving[n - beyond] + beyond * step
    busy = min(n, station.get("servers", 1))
    exposed = n if station.get("abandons") == "any_time" else n - busy
    patience = exact(station.get("abandonment_rate", 0))
    return busy * exact(station["service_rate"]), exposed * patience


def holding_cost(station, n):
    """What n customers cost a unit of time. A table goes on by its last step."""
    table = station.get("holding_costs")
    if table is None:
        return n * exact(station.get("holding_cost", 0))
    if n <= len(table):
        return exact(table[n - 1]) if n else 0
    last, before = holding_cost(station, len(table)), holding_cost(station, len(table) - 1)
    return last + (n - len(table)) * (last - before)


def gain_rate(model, station, n):
    """What n customers earn a unit of time, counting the discard penalty that each one saves."""
    served, abandoned = rates(station, n)
    saved = exact(model.get("discard_penalty", 0))
    return (
        served * (exact(station["reward"]) + saved)
        + abandoned * (saved - exact(station.get("abandonment_penalty", 0)))
        - holding_cost(station, n)
    )


def discard_cost(model):
    return model["arrival_rate"] * model.get("discard_penalty", 0)


def places(station):
    """How many are served at once."""
    table = station.get("service_rates")
    return table.index(table[-1]) + 1 if table else station.get("servers", 1)


def within_room(station, cap):
    return min(cap, station.get("capacity") or cap) if places(station) else 0


def frontier(model, station, cap):
    """For one station alone, each head count's Whittle index and the admissions it adds.

    Admitting below a threshold gives a point (admissions, gain). The index is the charge for an
    admission at which the best threshold moves, so it is a slope of those points' concave hull.
    """
    weight, total, admitted, gain = Fraction(1), 1, 0, 0
    hull = [(0, 0, 0)]

    def slope(left, right):
        return (right[2] - left[2]) / (right[1] - left[1])

    for n in range(1, within_room(station, cap) + 1):
        departures = sum(rates(station, n))
        weight *= exact(model["arrival_rate"]) / departures
        total += weight
        admitted += weight * departures
        gain += weight * gain_rate(model, station, n)
        point = n, admitted / total, gain / total
        while len(hull) > 1 and slope(hull[-2], hull[-1]) < slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    steps = []
    for left, right in itertools.pairwise(hull):
        width = right[0] - left[0]
        steps += [(slope(left, right), (right[1] - left[1]) / width)] * width
    return steps


def indices(model, caps):
    """Each station's Whittle indices, as fractions, at the head counts below its cap."""
    pairs = zip(model["stations"], caps, strict=True)
    return [[index for index, _ in frontier(model, station, cap)] for station, cap in pairs]


def relaxation(model, caps):
    """REL: the stations run apart and share out λ, the admissions of highest index first."""
    pairs = zip(model["stations"], caps, strict=True)
    steps = [step for station, cap in pairs for step in frontier(model, station, cap)]
    left, gain = model["arrival_rate"], 0.0
    for index, admissions in sorted(steps, reverse=True):
        if index <= 0:
            break
        taken = min(left, float(admissions))
        left, gain = left - taken, gain + taken * float(index)
    return gain - discard_cost(model)


def priority_policy(model, scores, ties="fastest"):
    """Join the highest positive score; of equals, the most service per head, then the first."""

    def key(m, n):
        speed = rates(model["stations"][m], n + 1)[0] / (n + 1) if ties == "fastest" else 0
        return scores[m][n], speed, -m

    usable = [(m, n) for m, own in enumerate(scores) for n, score in enumerate(own) if score > 0]
    rank = {place: i for i, place in enumerate(sorted(usable, key=lambda place: key(*place)))}

    def policy(state):
        options = [place for place in enumerate(state) if place in rank]
        return max(options, key=rank.get)[0] if options else None

    return policy


class Chain:
    """The states within the caps. An action is a station's position, or −1 to discard."""

    def __init__(self, model, caps):
        self.model, self.stations = model, model["stations"]
        self.shape = [within_room(s, cap) + 1 for s, cap in zip(self.stations, caps, strict=True)]
        self.counts = np.indices(self.shape).reshape(len(self.shape), -1)
        self.states = np.arange(self.counts.shape[1])
        strides = np.array([[np.prod(self.shape[m + 1 :], dtype=int)] for m in range(len(caps))])
        has_room = self.counts + 1 < np.array(self.shape)[:, None]
        # The next state after each action, with discarding last, and after each departure.
        self.up = np.vstack([self.states + strides * has_room, self.states])
        self.down = self.states - strides * (self.counts > 0)
        self.departures = self.by_station(lambda s, n: sum(rates(s, n)))
        self.gains = self.by_station(lambda s, n: gain_rate(model, s, n)).sum(axis=0)

    def by_station(self, function):
        """`function(station, head_count)`, with a row for each station and a column a state."""
        rows = zip(self.stations, self.shape, self.counts, strict=True)
        return np.array([np.array([float(function(s, n)) for n in range(size)])[counts]
                         for s, size, counts in rows])  # fmt: skip

    def actions(self, policy):
        choices = (policy(tuple(state)) for state in self.counts.T.tolist())
        return np.array([-1 if choice is None else choice for choice in choices])

    def solve(self, actions):
        """The gain, the relative values and the stationary distribution."""
        size, rate = len(self.states), self.model["arrival_rate"]
        targets = np.append(self.up[actions, self.states], self.down)
        sources = np.tile(self.states, len(self.shape) + 1)
        flows = np.append(np.ones(size), self.departures / rate)
        moves = sparse.csc_array((flows, (sources, targets)), shape=(size, size))
        outflow = (sparse.diags_array(moves.sum(axis=1)) - moves).tocsc()
        # The empty state's value is fixed at 0, which frees its column for the gain.
        factors = splu(sparse.hstack([np.ones((size, 1)), outflow[:, 1:]], format="csc"))
        solution = factors.solve(self.gains / rate)
        chances = factors.solve((self.states == 0).astype(float), trans="T")
        return rate * solution[0], np.append(0.0, solution[1:]), chances


def optimum(model, caps):
    """The best reward rate within the caps, by policy iteration."""
    chain = Chain(model, caps)
    actions = chain.actions(priority_policy(model, indices(model, caps)))
    for _ in range(MOST_ROUNDS):
        gain, values, _ = chain.solve(actions)
        offers = values[chain.up]
        better = offers.max(axis=0) > offers[actions, chain.states] + 1e-13 * np.abs(values).max()
        if not better.any():
            return gain - discard_cost(model)
        actions = np.where(better, offers.argmax(axis=0), actions)
    raise RuntimeError("Policy iteration did not converge.")


def evaluate(model, caps, policy):
    """A policy's measures, under lpbandit's names. Those of the stations are arrays."""
    chain, rate = Chain(model, caps), model["arrival_rate"]
    gain, _, chances = chain.solve(chain.actions(policy))

    def mean(function):
        return chain.by_station(function) @ chances

    served, abandoned = mean(lambda s, n: rates(s, n)[0]), mean(lambda s, n: rates(s, n)[1])
    admitted, waiting = served + abandoned, mean(lambda s, n: max(n - places(s), 0))
    return {
        "reward_rate": gain - discard_cost(model),
        "abandon_fraction": abandoned.sum() / rate,
        "discard_fraction": 1 - admitted.sum() / rate,
        "lost_fraction": 1 - served.sum() / rate,
        "mean_wait": waiting.sum() / admitted.sum() if admitted.any() else 0.0,
        "share": admitted / rate,
        "utilisation": mean(lambda s, n: min(n, places(s)) / max(places(s), 1)),
        "mean_head_count": mean(lambda s, n: n),
    }


class PooledModel:
    """Pooled overflow as docs/pooling.md states it, for stations without capacities.

    A state is the head counts up to `cap`, and the size of the pool beyond them, up to `depth`.
    """

    def __init__(self, model, cap, depth):
        self.cap, self.arrival_rate, stations = cap, model["arrival_rate"], model["stations"]
        counts = range(cap + depth + 1)
        self.departures = np.array([[float(sum(rates(s, n))) for n in counts] for s in stations])
        self.gains = np.array([[float(gain_rate(model, s, n)) for n in counts] for s in stations])
        cells = itertools.product(range(cap + 1), repeat=len(stations))
        states = [(c, pool) for c in cells for pool in range(depth + 1 if cap in c else 1)]
        self.numbers = {state: number for number, state in enumerate(states)}

    def best_choice(self, state, values):
        """The gain rate and the moves, as (state's number, rate), with the largest residual."""
        (counts, pool), cap, here = state, self.cap, self.numbers[state]
        gain, moves = 0.0, {}

        def changed(m, by):
            return (*counts[:m], counts[m] + by, *counts[m + 1 :]), pool

        for m, n in enumerate(counts):
            gain += self.gains[m, n]
            # If it alone is at its cap, the station holds the pool and has no such move.
            moves[m] = self.numbers.get(changed(m, -1), here), self.departures[m, n]
        if pool:
            full = [m for m, n in enumerate(counts) if n == cap]
            below = self.numbers[counts, pool - 1]
            gain_steps = np.diff(self.gains[full, cap : cap + pool + 1])
            flow_steps = np.diff(self.departures[full, cap : cap + pool + 1])
            # With its first step, all a station's departures come out of the pool instead.
            flow_steps[:, 0] = self.departures[full, cap + 1]
            worths = gain_steps + flow_steps * (values[below] - values[here])
            worths[:, 0] -= [moves[m][1] * (values[moves[m][0]] - values[here]) for m in full]
            if len(full) == 1:
                worths[0, 0] = np.inf
            taken = np.zeros(worths.shape, dtype=bool)
            taken.flat[np.argpartition(-worths.ravel(), pool - 1)[:pool]] = True
            for m in itertools.compress(full, taken[:, 0]):
                del moves[m]
            gain += gain_steps[taken].sum()
            moves["pool"] = below, flow_steps[taken].sum()
        joined = [changed(m, 1) if n < cap else (counts, pool + 1) for m, n in enumerate(counts)]
        options = [here, *(self.numbers[after] for after in joined if after in self.numbers)]
        return gain, [*moves.values(), (max(options, key=values.__getitem__), self.arrival_rate)]


def pooled_bound(model, cap, depth):
    """The pooled model's best reward rate, which rises to the bound as `depth` grows."""
    pooled = PooledModel(model, cap, depth)
    size = len(pooled.numbers)
    gain, values = -np.inf, np.zeros(size)
    for _ in range(MOST_ROUNDS):
        gains, moves = zip(*(pooled.best_choice(s, values) for s in pooled.numbers), strict=True)
        listed = [(source, *move) for source, own in enumerate(moves) for move in own]
        sources, targets, flows = zip(*listed, strict=True)
        flow = sparse.csc_array((flows, (sources, targets)), shape=(size, size))
        outflow = (sparse.diags_array(flow.sum(axis=1)) - flow).tocsc()
        if (gains - outflow @ values).max() <= gain * (1 + 1e-10):
            return gain - discard_cost(model)
        factors = splu(sparse.hstack([np.ones((size, 1)), outflow[:, 1:]], format="csc"))
        values = factors.solve(np.array(gains))
        gain, values[0] = values[0], 0.0
    raise RuntimeError("Policy iteration did not converge.")


def uncapped(model, figures):
    """The dict `figures(caps)`, with the room to queue doubled until nothing in it changes."""
    last = None
    for queue in 8, 16, 32, 64, 128, 256, 512:
        found = figures([places(station) + queue for station in model["stations"]])
        noise = 1e-10 * abs(max(found.values()) + discard_cost(model))
        if last and all(abs(found[name] - last[name]) <= noise for name in found):
            return found
        last = found
    raise RuntimeError("The figures still depend on the caps.")


def reference_figures(model):
    """The `expected` entry of reference.json."""

    def figures(caps):
        policy = priority_policy(model, indices(model, caps))
        return {
            "optimum": optimum(model, caps),
            "index": evaluate(model, caps, policy)["reward_rate"],
            "relaxation": relaxation(model, caps),
        }

    first = model["stations"][0]
    listed = first.get("servers", 1) + 5
    steps = frontier(model, first, listed + 32)[:listed]
    return uncapped(model, figures) | {"first_station_indices": [float(w) for w, _ in steps]}


def with_rates(model):
    """A model file's dict, with its mean times turned into rates."""
    names = {"mean_service_time": "service_rate", "mean_patience": "abandonment_rate"}
    stations = [
        {names.get(key, key): 1 / value if key in names else value for key, value in own.items()}
        for own in model["stations"]
    ]
    return model | {"stations": stations}


def pooled_figure(model, cap):
    """An entry of pooled_bounds.json: the pooled bound with this cap at every station."""

    def figures(caps):
        return {"bound": pooled_bound(model, cap, sum(caps))}

    return float(f"{uncapped(model, figures)['bound']:.10g}")


def misprinted_indices(model, station, cap):
    """The paper's (28) as printed, whose product starts at μ + θ where μ belongs."""
    service, patience = exact(station["service_rate"]), exact(station["abandonment_rate"])
    penalty = exact(station["abandonment_penalty"])
    term, terms, congestion, scores = 1, 0, 0, []
    for n in range(cap):
        served = service / (service + patience * (n + congestion))
        stake = exact(station["reward"]) + penalty
        scores.append(exact(model["discard_penalty"]) - penalty + stake * served)
        term *= exact(model["arrival_rate"]) / (service + patience * (n + 1))
        terms += term
        congestion += terms
    return scores


def grid_figures(reward_1, service_rate_1, abandonment_rate, arrival_rate):
    """The optimum and the index policy's gaps, for one problem of the paper's Tables 2 to 4."""
    both = {"abandonment_rate": abandonment_rate, "abandons": "while_waiting"}
    stations = [
        both | {"service_rate": service, "reward": reward, "abandonment_penalty": 1}
        for service, reward in [(service_rate_1, reward_1), (1, 1)]
    ]
    model = {"arrival_rate": arrival_rate, "discard_penalty": 0.5, "stations": stations}

    def figures(caps):
        misprinted = [misprinted_indices(model, s, n) for s, n in zip(stations, caps, strict=True)]
        rules = {"gap_percent": indices(model, caps), "gap_percent_as_printed": misprinted}
        return {"optimum": optimum(model, caps)} | {
            name: evaluate(model, caps, priority_policy(model, scores, "first"))["reward_rate"]
            for name, scores in rules.items()
        }

    earned = uncapped(model, figures)
    best = earned.pop("optimum")
    gaps = {name: 100 * (best - own) / (best + discard_cost(model)) for name, own in earned.items()}
    return {"optimum": best} | gaps


def recompute_pooled_bounds(folder):
    path = folder / "pooled_bounds.json"
    bounds = json.loads(path.read_text(encoding="utf-8"))
    for name, by_cap in bounds.items():
        model = with_rates(json.loads((SITES / f"{name}.json").read_text(encoding="utf-8")))
        bounds[name] = {cap: pooled_figure(model, int(cap)) for cap in by_cap}
    lines = [f"{json.dumps(name)}: {json.dumps(by_cap)}" for name, by_cap in bounds.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def recompute(folder):
    """Keep the problems in the folder's files, and write their figures afresh."""
    path = folder / "reference.json"
    cases = json.loads(path.read_text(encoding="utf-8"))
    lines = [json.dumps(case | {"expected": reference_figures(case["system"])}) for case in cases]
    path.write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")
    recompute_pooled_bounds(folder)
    for path in folder.glob("*_recomputed.csv"):
        header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
        for row in rows:
            best, *gaps = grid_figures(*map(float, row[:4])).values()
            row[4:] = f"{best:.8f}", *(f"{gap:z.5f}" for gap in gaps)
        path.write_text("".join(",".join(row) + "\n" for row in [header, *rows]), encoding="utf-8")


if __name__ == "__main__":
    recompute(EXPECTED)
