"""A policy's distribution and relative values, against dense linear algebra."""

import itertools
import pickle

import numpy as np
import plain_bandits
import plain_classes
import plain_solver
import pytest

import lpbandit as lb

TWO = lb.example("two_stations")


def dense(system, policy, cap):
    """The distribution and h over a box, from the stations' rates alone."""
    model = system.to_dict()
    stations = model["stations"]
    states = list(itertools.product(range(cap + 1), repeat=len(stations)))
    numbers, moves = {n: i for i, n in enumerate(states)}, np.zeros((len(states),) * 2)
    gains = np.zeros(len(states))
    for state, i in numbers.items():
        joining = policy.probabilities(state)
        for m, (station, n) in enumerate(zip(stations, state, strict=True)):
            gains[i] += float(plain_solver.gain_rate(model, station, n))
            up, down = system.arrival_rate * joining.get(m, 0), sum(plain_solver.rates(station, n))
            for step, rate in ((1, up), (-1, float(down))):
                moves[i, numbers.get((*state[:m], n + step, *state[m + 1 :]), i)] += rate
    equations = np.diag(moves.sum(axis=1)) - moves
    equations[:, 0] = 1
    values = np.linalg.solve(equations, gains)
    values[0] = 0
    chances = np.linalg.solve(equations.T, np.eye(len(states))[0])
    return {state: (chances[i], values[i]) for state, i in numbers.items()}


@pytest.mark.parametrize("make", [lb.index_policy, lb.policies.shortest_queue])
@pytest.mark.parametrize("is_direct", [True, False])
def test_the_states_are_those_of_the_untruncated_chain(make, is_direct, monkeypatch):
    system = TWO.with_changes({"abandonment_rate": 1.0, "arrival_rate": 3})
    monkeypatch.setattr("lpbandit.solver.spaces.Space.can_factorise", is_direct)
    states, expected = lb.evaluate(system, make(system)).states, dense(system, make(system), 36)
    assert states.index.names == ["fast", "slow"]
    np.testing.assert_allclose(states, [expected[state] for state in states.index], atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_policy_has_the_states_of_the_full_program(seed):
    system = lb.System(**plain_classes.random_model(seed, classes=1 + seed))
    solution = lb.lp.full(system).solve()
    states = lb.evaluate(system, solution.policy).states
    expected = solution.states - [0, solution.states["relative_value"].iloc[0]]
    np.testing.assert_allclose(states, expected.loc[states.index], atol=1e-9)


def test_a_function_has_values_only_where_it_was_asked():
    result = lb.evaluate(TWO, lambda counts: 0 if counts[0] < 2 else None)
    assert result.states.dropna().index.tolist() == [(0, 0), (1, 0), (2, 0)]
    assert pickle.loads(pickle.dumps(result)).states.equals(result.states)


def test_a_pickle_does_without_a_function():
    copy = pickle.loads(pickle.dumps(lb.evaluate(TWO, lambda _: None)))
    with pytest.raises(lb.ModelError, match="straight from evaluate"):
        _ = copy.states


def first_acts_when_low(states):
    return (1, 0) if states[0] <= states[1] else (0, 1)


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.8}, {"horizon": 3}])
def test_a_bandits_states_are_those_of_its_joint_chain(criterion):
    arms = [plain_bandits.dense_arm(seed, 2 + seed) for seed in range(2)]
    result = lb.evaluate(lb.Bandit(arms, 1, **criterion), first_acts_when_low)
    moves, rewards = [], []
    for states in itertools.product(range(2), range(3)):
        plays = list(zip(arms, first_acts_when_low(states), states, strict=True))
        moves.append(np.kron(*(arm["transitions"][a, s] for arm, a, s in plays)))
        rewards.append(sum(arm["rewards"][a, s] for arm, a, s in plays))
    powers = np.array([np.linalg.matrix_power(moves, t) for t in range(200)])
    if "horizon" in criterion:
        chances = powers[:3, 0].ravel()
        values = np.concatenate([powers[: 3 - t].sum(axis=0) @ rewards for t in range(3)])
    elif criterion:
        times = np.tensordot(0.8 ** np.arange(200), powers, 1)
        chances, values = 0.2 * times[0], times @ rewards
    else:
        chances, values = powers[-1, 0], (powers - powers[-1]).sum(axis=0) @ rewards
    expected = np.column_stack([chances, values])[chances > 0]
    np.testing.assert_allclose(result.states, expected, atol=1e-10)


def test_a_bandit_that_may_end_in_either_of_two_classes_has_the_chance_of_each():
    moves = [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    arm = lb.Arm([moves] * 2, [[0, 1, 2]] * 2, states=["new", "lost", "won"], name="bet")
    states = lb.evaluate(lb.Bandit([arm], 1), lambda _: (0,)).states
    assert states["probability"].to_dict() == {("new",): 0, ("lost",): 0.25, ("won",): 0.75}
