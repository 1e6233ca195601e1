"""Every public function that takes `time_limit` stops on awkward input, by a fake clock."""

import inspect

import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.support.effort import Allowance

IMPATIENT = {"abandonment_rate": 0.5, "abandons": "while_waiting", "abandonment_penalty": 1}
SERVER = {"service_rate": 1, "reward": 2, **IMPATIENT}
AWKWARD = {
    "many alike": lambda: lb.System(19_000, [SERVER | {"count": 20_000}], 0.5),
    "many servers": lambda: lb.System(200_000, [SERVER | {"servers": 200_000}], 0.5),
    "nearly full": lambda: lb.System(
        1.998, [{"service_rate": 1, "reward": 9, "holding_cost": 1e-6, "count": 2}]
    ),
    "many unlike": lambda: lb.System(
        90, [SERVER | {"servers": 10 + m, "reward": 2 - m / 9} for m in range(7)], 0.5
    ),
}
TARGETS = {"max_lost_fraction": 0.2}
_BANDIT = lb.example("machine_repair")
CALLS = {
    "best_policy": lb.best_policy,
    "check": lambda s, **limit: lb.check(
        pd.DataFrame({"start": ["09:00", "10:00"], "desk.servers": [9, 9]}),
        "example_calls",
        [{"name": "desk", "server_cost": "30/hour"}],
        **limit,
    ),
    "compare": lb.compare,
    "evaluate": lambda s, **limit: lb.evaluate(s, lambda counts: 0, **limit),
    "optimize": lb.optimize,
    "optimize with targets": lambda s, **limit: lb.optimize(s, targets=TARGETS, **limit),
    "pooled_bound": lb.pooled_bound,
    "pooled_bound with caps": lambda s, **limit: lb.pooled_bound(s, 2, **limit),
    "rank_policies": lb.rank_policies,
    "relax": lb.relax,
    "relax with targets": lambda s, **limit: lb.relax(s, targets=TARGETS, **limit),
    "relax of order 2": lambda s, **limit: lb.relax(s, 2, **limit),
    "report": lambda s, **limit: lb.report(s, "page.html", **limit),
    "shared_queue": lb.shared_queue,
    "simple_rule": lb.simple_rule,
    "sensitivity": lb.sensitivity,
    "simulate": lambda s, **limit: lb.simulate(s, lb.policies.shortest_queue(s), **limit),
    "simulate_days": lambda s, **limit: lb.simulate_days(
        s, "index", pd.DataFrame({"length": [1.0], "arrival_rate": [s.arrival_rate]}), **limit
    ),
    "simulate_difference": lambda s, **limit: lb.simulate_difference(
        s, lb.policies.shortest_queue(s), lb.index_policy(s), **limit
    ),
    "staff": lambda s, **limit: lb.staff(s.with_changes({"server_cost": 1}), TARGETS, **limit),
    "suboptimality_bound": lb.suboptimality_bound,
    "trade_off": lambda s, **limit: lb.trade_off(s, "max_mean_wait", **limit),
    "transition_graph": lb.transition_graph,
    "visited_states": lb.visited_states,
    "activity": lb.polyhedral.activity,
    "all_bounds": lb.polyhedral.all_bounds,
    "corollary_bound": lb.polyhedral.corollary_bound,
    "exact_gap": lb.polyhedral.exact_gap,
    "lp_priority": lambda s, **limit: lb.policies.lp_priority(_BANDIT, **limit),
    "lp_update": lambda s, **limit: lb.policies.lp_update(_BANDIT, **limit),
    **{
        f"{call.__name__} of a bandit": lambda s, call=call, **limit: call(_BANDIT, **limit)
        for call in (lb.optimize, lb.relax, lb.compare, lb.rank_policies, lb.best_policy)
    },
    **{
        f"{call.__name__} of a bandit": lambda s, call=call, **limit: call(
            _BANDIT, lambda states: [0] * len(states), **limit
        )
        for call in (lb.evaluate, lb.simulate)
    },
}
# The clock may be read this often after the deadline, while the error makes its way out.
LAST_READINGS = 12


def test_every_function_with_a_time_limit_is_listed():
    public = [
        (name, getattr(module, name))
        for module in (lb, lb.lp, lb.paper, lb.plot, lb.policies, lb.polyhedral)
        for name in module.__all__
    ]
    timed = {
        name
        for name, member in public
        if inspect.isfunction(member) and "time_limit" in inspect.signature(member).parameters
    }
    # For `approximate` the limit is time to spend, and its own tests cover that.
    assert timed == {name.split()[0] for name in CALLS} | {"approximate"}


@pytest.mark.parametrize("call", CALLS)
def test_each_function_stops_at_its_deadline(call, fake_clock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stopped = 0
    for make in AWKWARD.values():
        system, limit, started = make(), 2.5 * fake_clock.step, fake_clock.now
        try:
            CALLS[call](system, time_limit=limit)
        except lb.TimeLimitError as error:
            stopped += f"{limit:g} s ran out" in error.reason
        except lb.TooLargeError:
            pass
        assert fake_clock.now - started <= limit + LAST_READINGS * fake_clock.step
    assert stopped


@pytest.mark.parametrize("readings", [3, 10, 30, 100])
@pytest.mark.parametrize("call", ["compare", "rank_policies", "optimize with targets", "exact_gap"])
def test_a_deadline_is_never_reported_as_something_else(call, readings, fake_clock):
    system = lb.example("call_centre").with_targets({})
    with pytest.raises(lb.TimeLimitError):
        CALLS[call](system, time_limit=readings * fake_clock.step)
    assert fake_clock.now <= (readings + LAST_READINGS) * fake_clock.step


@pytest.mark.parametrize("name", AWKWARD)
def test_the_answer_of_a_stopped_solve_takes_little_work(name, fake_clock):
    system, work = AWKWARD[name](), Allowance(0)
    with pytest.raises((lb.TimeLimitError, lb.TooLargeError)):
        lb.optimize(system, time_limit=0)
    assert work.spent < 0.5


def test_an_open_program_stops(fake_clock):
    program = lb.lp.full(lb.example("two_stations"))
    with pytest.raises(lb.TimeLimitError):
        program.solve(time_limit=2 * fake_clock.step)


def test_a_stopped_solve_keeps_its_interval_and_its_policy(fake_clock):
    system = lb.example("two_stations")
    lb.optimize(system, tolerance=1e-10, time_limit=1e6)
    with pytest.raises(lb.TimeLimitError) as stopped:
        lb.optimize(system, tolerance=1e-10, time_limit=0.8 * fake_clock.now)
    error = stopped.value
    assert error.policy.name != "optimal"
    assert (
        error.lower
        <= lb.evaluate(system, error.policy).reward_rate
        <= 2.0658005
        <= error.upper + 1e-7
    )
