"""A plain solver for classes. Its state lists the class of every customer, in order of arrival.

It reads a model file's keys itself, and shares nothing with lpbandit. Every station needs a
`capacity`, `servers` and `service_rate`, and keys in full: no `count`, and no mean times.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

AMOUNTS = ("reward", "admitted", "abandoned", "discarded", "waiting", "prompt")


def random_model(seed, stations=2, classes=2, capacity=3, tables=False):
    """Small, with unlike money, and with some classes kept to some stations."""
    rng = np.random.default_rng(seed)

    def amount(most):
        return round(float(rng.uniform(0.05, 1) * most), 3)

    model = {"discard_penalty": amount(1), "stations": [], "classes": []}
    names = [f"s{m}" for m in range(stations)]
    for name in names:
        station = {
            "name": name,
            "servers": int(rng.integers(1, 3)),
            "service_rate": 0.3 + amount(1.5),
            "abandonment_rate": amount(1) * int(rng.random() < 0.8),
            "abandons": str(rng.choice(["any_time", "while_waiting"])),
            "reward": amount(3),
            "abandonment_penalty": amount(3),
            "capacity": int(rng.integers(max(capacity - 1, 1), capacity + 1)),
        }
        costs = {"holding_costs": [amount(n) for n in (1, 2)]}
        model["stations"].append(station | (costs if tables else {"holding_cost": amount(0.5)}))
    for k in range(classes):
        options = {
            "discard_penalty": amount(3),
            "reward": amount(8) if rng.random() < 0.5 else {name: amount(8) for name in names[:2]},
            "abandonment_penalty": amount(6),
            "holding_cost": {names[-1]: amount(1)},
            "stations": [str(name) for name in rng.permutation(names)[: max(stations - 1, 1)]],
        }
        chosen = {key: value for key, value in options.items() if rng.random() < 0.55}
        for money in filter(lambda value: isinstance(value, dict), chosen.values()):
            for name in set(money) - set(chosen.get("stations", names)):
                del money[name]
        model["classes"].append({"name": f"c{k}", "arrival_rate": amount(2)} | chosen)
    return model


class Tracked:
    """`moves` and `amounts` are by state; each amount has a column for each class."""

    def __init__(self, model, time=0.0):
        self.stations, self.classes, self.time = model["stations"], model["classes"], time
        self.penalty = model.get("discard_penalty", 0.0)
        self.rates = np.array([own["arrival_rate"] for own in self.classes])
        queues = [
            [q for n in range(s["capacity"] + 1) for q in itertools.product(self._may(s), repeat=n)]
            for s in self.stations
        ]
        self.states = list(itertools.product(*queues))
        self.numbers = {state: i for i, state in enumerate(self.states)}
        size = len(self.states)
        self.moves = sparse.lil_array((size, size))
        self.amounts = {name: np.zeros((size, len(self.classes))) for name in AMOUNTS}
        for i, state in enumerate(self.states):
            for m, queue in enumerate(state):
                for place in range(len(queue)):
                    self._add_customer(i, state, m, place)

    def _may(self, station):
        name = station["name"]
        return [k for k, own in enumerate(self.classes) if name in own.get("stations", [name])]

    def _money(self, k, station, key):
        given, default = self.classes[k].get(key), station.get(key, 0.0)
        if isinstance(given, dict):
            return given.get(station["name"], default)
        return default if given is None else given

    def _fates(self, station, place):
        """The rates at which the customer in this place, from 0, is served and abandons."""
        is_served = place < station["servers"]
        may_leave = not is_served or station.get("abandons") == "any_time"
        return station["service_rate"] * is_served, station.get("abandonment_rate", 0) * may_leave

    def _add_customer(self, i, state, m, place):
        station, queue = self.stations[m], state[m]
        k, (served, abandons) = queue[place], self._fates(station, place)
        after = (*state[:m], queue[:place] + queue[place + 1 :], *state[m + 1 :])
        self.moves[i, self.numbers[after]] += served + abandons
        self.moves[i, i] -= served + abandons
        steps = np.diff([0.0, *station.get("holding_costs", [0.0])])
        cost = self._money(k, station, "holding_cost") + steps[min(place, len(steps) - 1)]
        cost += abandons * self._money(k, station, "abandonment_penalty")
        self.amounts["reward"][i, k] += served * self._money(k, station, "reward") - cost
        self.amounts["abandoned"][i, k] += abandons
        self.amounts["waiting"][i, k] += place >= station["servers"]

    def _prompt(self, station, place):
        """The chance that one who joins in this place starts service in time."""
        generator = np.zeros((place + 1, place + 1))
        for j in range(station["servers"], place + 1):
            generator[j, j - 1] = sum(sum(self._fates(station, ahead)) for ahead in range(j))
            generator[j, j] = -generator[j, j - 1] - sum(self._fates(station, j))
        return expm(generator * self.time)[place, : station["servers"]].sum()

    def _arrival(self, i, k, m):
        """The next state if class k is sent to m, and what that adds to each amount."""
        state, rate = self.states[i], self.rates[k]
        if m is None or len(state[m]) == self.stations[m]["capacity"]:
            penalty = self.classes[k].get("discard_penalty", self.penalty)
            return i, {"discarded": rate, "reward": -rate * penalty}
        after = self.numbers[(*state[:m], (*state[m], k), *state[m + 1 :])]
        prompt = self._prompt(self.stations[m], len(state[m])) if self.time else 0.0
        return after, {"admitted": rate, "prompt": rate * prompt}

    def evaluate(self, chances):
        """Each class's measures, and everyone's under `None`.

        `chances(head_counts, name)` is a dict of the chance of each station, or of `None`.
        """
        moves = self.moves.copy()
        amounts = {name: table.copy() for name, table in self.amounts.items()}
        for (i, state), (k, own) in itertools.product(
            enumerate(self.states), enumerate(self.classes)
        ):
            for m, chance in chances(tuple(map(len, state)), own["name"]).items():
                after, added = self._arrival(i, k, m)
                moves[i, after] += chance * self.rates[k]
                moves[i, i] -= chance * self.rates[k]
                for name, value in added.items():
                    amounts[name][i, k] += chance * value
        moves[:, [0]] = 1.0
        times = spsolve(moves.T.tocsc(), np.eye(1, len(self.states)).ravel())
        means = {name: times @ table for name, table in amounts.items()} | {"arrivals": self.rates}
        rows = {own["name"]: [k] for k, own in enumerate(self.classes)}
        rows[None] = list(range(len(self.classes)))
        return {
            name: _measures({key: values[own].sum() for key, values in means.items()})
            for name, own in rows.items()
        }

    def optimum(self, targets=None):
        """The best reward rate of any policy, which may look at the classes of those present.

        `None` if no policy meets the `targets`, each of everyone or of one class.
        """
        size, count = len(self.states), len(self.classes)
        options = [
            (i, k, m)
            for i, k in itertools.product(range(size), range(count))
            for m in [None, *(m for m, s in enumerate(self.stations) if k in self._may(s))]
        ]
        width = size + len(options)
        rows = sparse.lil_array((size * (1 + count) + 1, width))
        rows[:size, :size], rows[-1, :size] = self.moves.T, 1.0
        amounts = {
            name: np.vstack([table, np.zeros((len(options), count))])
            for name, table in (self.amounts | {"arrivals": np.tile(self.rates, (size, 1))}).items()
        }
        for column, (i, k, m) in enumerate(options, size):
            after, added = self._arrival(i, k, m)
            rows[after, column] += self.rates[k]
            rows[i, column] -= self.rates[k]
            rows[size * (1 + k) + i, column], rows[size * (1 + k) + i, i] = 1.0, -1.0
            for name, value in added.items():
                amounts[name][column, k] = value
        limits = [self._limit(amounts, *target) for target in (targets or {}).items()]
        found = linprog(
            -amounts["reward"].sum(axis=1),
            np.reshape(limits, (-1, width)),
            np.zeros(len(limits)),
            rows.tocsc(),
            np.arange(rows.shape[0]) == rows.shape[0] - 1,
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        assert found.status in (0, 2), found.message
        return None if found.status else -found.fun

    def _limit(self, amounts, target, limit):
        owner, _, key = target.rpartition(".")
        own = [k for k, each in enumerate(self.classes) if owner in ("", each["name"])]
        above, below = _RATIOS[key[4:]]
        excess = sum(amounts[name] for name in above) - limit * amounts[below]
        return excess[:, own].sum(axis=1) * (1 if key.startswith("max") else -1)


_RATIOS = {
    "abandon_fraction": (["abandoned"], "arrivals"),
    "discard_fraction": (["discarded"], "arrivals"),
    "lost_fraction": (["abandoned", "discarded"], "arrivals"),
    "mean_wait": (["waiting"], "admitted"),
    "service_level": (["prompt"], "arrivals"),
}


def _measures(means):
    ratios = {
        name: sum(means[key] for key in above) / means[below] if means[below] > 1e-13 else 0.0
        for name, (above, below) in _RATIOS.items()
    }
    return {"reward_rate": means["reward"]} | ratios
