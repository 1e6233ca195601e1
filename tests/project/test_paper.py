"""The paper's tables: as printed, and as an independent solver recomputed them."""

import pandas as pd
import pytest
from cases import EXPECTED

import lpbandit as lb

GRID = pd.read_csv(EXPECTED / "grid720_recomputed.csv")


def test_table_1_matches_to_the_printed_digit():
    table = lb.paper.table(1)
    assert len(table) == 30
    for column in ("index", "optimum", "relaxation"):
        assert table[column].round(4).tolist() == table[f"{column}_printed"].tolist()
    assert (table["both_admit"] - table["both_admit_printed"]).abs().max() < 0.0005


def test_tables_2_to_4_match_the_recomputed_gaps():
    for as_printed, column in ((False, "gap_percent"), (True, "gap_percent_as_printed")):
        keys = ["abandonment_rate", "arrival_rate", "service_rate_1"]
        second = lb.paper.table(2, as_printed)
        expected = second[keys].merge(GRID[GRID["reward_1"] == 1.01], on=keys)[column]
        assert second["gap_percent"].tolist() == pytest.approx(expected.tolist(), abs=1e-4)

        expected = pd.read_csv(EXPECTED / "table3_recomputed.csv")[column].tolist()
        third = lb.paper.table(3, as_printed)
        assert third["gap_percent"].tolist() == pytest.approx(expected, abs=1e-4)

        fourth, groups = lb.paper.table(4, as_printed), GRID.groupby(["reward_1", "arrival_rate"])
        for summary in ("median", "max"):
            expected = groups[column].agg(summary).tolist()
            assert fourth[f"{summary}_gap_percent"].tolist() == pytest.approx(expected, abs=1e-4)

    def misses(table, name):
        return int(((table[name] - table[f"{name}_printed"]).abs() > 0.001).sum())

    assert (misses(second, "gap_percent"), misses(third, "gap_percent")) == (0, 3)
    assert (misses(fourth, "median_gap_percent"), misses(fourth, "max_gap_percent")) == (0, 0)


def test_all_720_optima_and_gaps():
    base = lb.example("two_stations").with_changes({"abandons": "while_waiting"})
    for row in GRID.itertuples():
        changes = {"fast.reward": row.reward_1, "fast.service_rate": row.service_rate_1}
        changes |= {"abandonment_rate": row.abandonment_rate, "arrival_rate": row.arrival_rate}
        system = base.with_changes(changes)
        best = lb.optimize(system, method="iteration", tolerance=1e-8).reward_rate
        assert best == pytest.approx(row.optimum, abs=1e-7 * (row.optimum + row.arrival_rate / 2))
        loss = best - lb.evaluate(system, lb.index_policy(system, "first")).reward_rate
        assert system.percent_of_gain(loss, best) == pytest.approx(row.gap_percent, abs=1e-4)


def test_unknown_table():
    with pytest.raises(lb.ModelError, match="1 to 4"):
        lb.paper.table(5)
