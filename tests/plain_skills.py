"""The shared queue with skills as a plain Markov chain. It uses nothing of lpbandit.

A model is the dict of a model file, in which every class lists its stations and has a priority, a
patience, and a service time at each of them. A state is who is served where, and the classes of
those waiting in the order in which they would be taken.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def plain_measures(model, servers, longest):
    """By class name and "" for everyone: its measures, with a service level at a time of 0.

    Those who find `longest` waiting are left out, and "cut" is their share.
    """
    classes = model["classes"]
    pairs = [(k, team) for k, own in enumerate(classes) for team in own["stations"]]
    leaves = {s["name"] for s in model["stations"] if s.get("abandons") == "any_time"}

    def changed(busy, pair, step):
        return tuple(n + step * (other == pair) for n, other in zip(busy, pairs, strict=True))

    def moves(busy, queue):
        """Each move's rate and next state, and what it is for which class."""
        for k, own in enumerate(classes):
            taken = [
                sum(busy[i] for i, p in enumerate(pairs) if p[1] == t) for t in own["stations"]
            ]
            free = [t for t, n in zip(own["stations"], taken, strict=True) if n < servers[t]]
            if free:
                yield own["arrival_rate"], (changed(busy, (k, free[0]), 1), queue), "prompt", k
            elif len(queue) < longest:
                longer = tuple(sorted((*queue, k), key=lambda j: -classes[j]["priority"]))
                yield own["arrival_rate"], (busy, longer), "joined", k
            else:
                yield own["arrival_rate"], (busy, queue), "cut", k
        for place, k in enumerate(queue):
            shorter = queue[:place] + queue[place + 1 :]
            yield 1 / classes[k]["mean_patience"], (busy, shorter), "abandoned", k
        for (k, team), n in zip(pairs, busy, strict=True):
            after = changed(busy, (k, team), -1), queue
            for place in [i for i, j in enumerate(queue) if (j, team) in pairs][:1]:
                shorter = queue[:place] + queue[place + 1 :]
                after = changed(after[0], (queue[place], team), 1), shorter
            if n:
                yield n / classes[k]["mean_service_time"][team], after, team, k
            if n and team in leaves:
                yield n / classes[k]["mean_patience"], after, "abandoned", k

    states = [((0,) * len(pairs), ())]
    numbers, listed = {states[0]: 0}, []
    for source, state in enumerate(states):
        for rate, after, what, k in moves(*state):
            if numbers.setdefault(after, len(states)) == len(states):
                states.append(after)
            listed.append((rate, source, numbers[after], what, k))
    rates, sources, targets, whats, whose = map(np.array, zip(*listed, strict=True))
    flows = sparse.csr_array((rates, (targets, sources)), shape=(len(states),) * 2)
    balance = (flows - sparse.diags_array(flows.sum(axis=0))).tocsc()
    chances = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    chances /= chances.sum()

    found = {}
    groups = {own["name"]: [k] for k, own in enumerate(classes)} | {"": range(len(classes))}
    for name, group in groups.items():
        arrivals = sum(classes[k]["arrival_rate"] for k in group)
        shares = chances[sources] * rates * np.isin(whose, group) / arrivals
        waiting = [sum(k in group for k in queue) for _, queue in states]
        found[name] = {
            "abandon_fraction": shares[whats == "abandoned"].sum(),
            "service_level": shares[whats == "prompt"].sum(),
            "mean_wait": chances @ waiting / arrivals,
            "cut": shares[whats == "cut"].sum(),
            "served": {team: arrivals * shares[whats == team].sum() for team in servers},
        }
    return found


def margin(model, measures):
    """The least that any target has to spare, as a share of how much it allows."""
    spare = []
    for name, limit in model["targets"].items():
        owner, _, key = name.rpartition(".")
        if key.startswith("max_"):
            spare.append(1 - measures[owner][key[4:]] / limit)
        elif key.startswith("min_"):
            spare.append(1 - (1 - measures[owner][key[4:]]) / (1 - limit))
    return min(spare)


def least_costs(model, clear, longest):
    """By trying every plan: the least cost that meets the targets, and that does by `clear`."""
    teams, least = model["stations"], np.inf
    plans = itertools.product(*(range(team["max_servers"] + 1) for team in teams))
    for cost, plan in sorted((np.dot([t["server_cost"] for t in teams], p), p) for p in plans):
        servers = {team["name"]: n for team, n in zip(teams, plan, strict=True)}
        if all(any(servers[team] for team in own["stations"]) for own in model["classes"]):
            spare = margin(model, plain_measures(model, servers, longest))
            least = min(least, cost) if spare >= 0 else least
            if spare >= clear:
                return least, cost
    return least, np.inf


def small_centre(seed):
    """Two classes, and two or three teams of overlapping skills."""
    random = np.random.default_rng(seed)
    skills = [(["x", "both"], ["y", "both"]), (["x", "both"], ["both"]), (["x", "y"], ["y", "x"])]
    stations = [list(random.permutation(own)) for own in skills[seed % 3]]
    classes = [
        {
            "name": name,
            "arrival_rate": random.uniform(0.15, 0.8),
            "stations": list(map(str, own)),
            "mean_service_time": {str(team): random.uniform(0.5, 2) for team in own},
            "mean_patience": random.uniform(0.5, 2),
            "priority": int(priority),
        }
        for name, own, priority in zip("ab", stations, random.permutation(2), strict=True)
    ]
    teams = [
        {
            "name": str(name),
            "reward": 1,
            "server_cost": int(random.integers(10, 21)),
            "max_servers": 5,
        }
        for name in sorted({*stations[0], *stations[1]})
    ]
    targets = {
        "service_level_time": 0,
        "a.min_service_level": random.uniform(0.5, 0.9),
        "b.max_abandon_fraction": random.uniform(0.03, 0.2),
        "max_mean_wait": random.uniform(0.03, 0.3),
    }
    return {"stations": teams, "classes": classes, "targets": targets}
