import networkx as nx
import numpy as np
import pytest
from cases import random_system, table1_system

import lpbandit as lb


def test_the_graph_of_an_m_m_2_5_queue():
    system = lb.System(3, [{"servers": 2, "service_rate": 2, "reward": 1, "capacity": 5}])
    graph = lb.transition_graph(system, lambda _: 0)
    assert list(graph) == [(n,) for n in range(6)]
    assert graph.graph["complete"]
    # From GNU Octave's queueing package.
    assert [graph.nodes[n]["probability"] for n in [(0,), (5,)]] == pytest.approx(
        [0.179334, 0.085113], abs=1e-6
    )
    assert graph.edges[(1,), (2,)] == pytest.approx(
        {"station": "station_1", "event": "arrival", "rate": 3, "probability": 0.6}
    )
    assert graph.edges[(5,), (4,)] == pytest.approx(
        {"station": "station_1", "event": "departure", "rate": 4, "probability": 1}
    )


@pytest.mark.parametrize("seed", range(4))
def test_flows_balance_under_a_randomised_policy(seed):
    def policy(counts):
        return {0: 0.2, 1: 0.5, None: 0.3} if sum(counts) < 5 else None

    system = random_system(seed, 2, plain=True)
    graph, visited = lb.transition_graph(system, policy), lb.visited_states(system, policy)
    assert nx.is_strongly_connected(graph)
    assert set(graph) == set(visited.index) == {(a, b) for a in range(6) for b in range(6 - a)}
    assert graph.edges[(0, 0), (0, 1)]["rate"] == pytest.approx(0.5 * system.arrival_rate)
    rates, chances = nx.to_numpy_array(graph, weight="rate"), visited["probability"].to_numpy()
    assert chances @ rates == pytest.approx(chances * rates.sum(axis=1))
    assert nx.to_numpy_array(graph, weight="probability").sum(axis=1) == pytest.approx(np.ones(21))


def test_states_too_rare_to_evaluate_are_still_visited():
    system = table1_system(0.01)
    last = ((lb.whittle_indices(system, 200) > 1e-9).sum()).tolist()
    visited = lb.visited_states(system)
    assert len(visited) == (last[0] + 1) * (last[1] + 1)
    assert not visited["cut_off"].any()
    assert visited["probability"].sum() == pytest.approx(1)


def test_an_endless_chain_is_cut_off_and_says_so():
    system = table1_system()
    visited = lb.visited_states(system, lambda _: 0)
    assert visited.index.get_level_values("slow").max() == 0
    assert visited.index[visited["cut_off"]].tolist() == [visited.index[-1]]
    assert visited["probability"].iloc[-1] < 1e-14
    assert not lb.transition_graph(system, lambda _: 0).graph["complete"]


def test_discarding_everyone_stays_empty():
    graph = lb.transition_graph(table1_system(), lambda _: None)
    assert dict(graph.nodes(data="probability")) == {(0, 0): 1}
    assert not graph.edges
