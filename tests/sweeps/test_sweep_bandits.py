"""Sweeps over a bandit, and how their checkpoints know it."""

import os
import subprocess
import sys

import numpy as np
import pytest
from bandit_examples import plain_example
from cases import ROOT
from plain_bandits import Joint, plain_relaxation
from scipy import sparse

import lpbandit as lb
from lpbandit.sweeps.fingerprints import fingerprint

MAKERS = (lb.index_policy, lb.policies.lp_update, lambda bandit: lb.optimize(bandit).policy)


def workshop(**changes):
    return lb.example("machine_repair").with_changes({"count": 1, **changes})


def test_a_grid_has_the_plain_values_in_any_number_of_processes():
    grid = {"count": [3, 0], "budget": [0.5, 2]}
    frame = lb.sweep(lb.relax, workshop(), grid)
    cases = [plain_example("machine_repair", count=3, budget=x) for x in grid["budget"]]
    assert frame["bound"][:2].tolist() == pytest.approx([plain_relaxation(x) for x in cases])
    assert frame["error"].str.contains("count = 0", na=False).tolist() == [False, False, True, True]
    assert frame.equals(lb.sweep(lb.relax, workshop(), grid, jobs=2))


def test_a_file_of_scenarios_holds_counts_budgets_truths_and_states(tmp_path):
    rows = [
        "Name;Count;Budget;Exactly;press.start;Discount",
        "a;1;1;TRUE;worn;0,9",
        "b;1;;no;1,0;0,5",
    ]
    (path := tmp_path / "plans.csv").write_text("\n".join(rows), encoding="utf-8")
    first = plain_example("machine_repair", count=1, budget=1, exactly=True, discount=0.9)
    second = plain_example("machine_repair", count=1, budget=2, discount=0.5)
    first["arms"][0]["start"], second["arms"][0]["start"] = 2, 1
    frame = lb.sweep(lb.optimize, workshop(count=3, budget=2), path)
    assert frame["value"].tolist() == pytest.approx([Joint(x).optimum() for x in (first, second)])


def test_one_resource_of_several_is_varied():
    bandit = workshop(budget={"crew": 1, "parts": 1}, usage={"crew": [0, 1], "parts": [0, 1]})
    frame = lb.sweep(lb.relax, bandit, {"budget.parts": [0.2]})
    expected = plain_relaxation(plain_example("machine_repair", count=1, budget=0.2))
    assert frame["bound"].tolist() == pytest.approx([expected])


def test_keys_and_options_are_those_of_a_bandit():
    bandit = workshop()
    options = {"policy": lb.index_policy(bandit), "runs": 3, "steps": 999, "seed": 0}
    assert lb.sweep(lb.simulate, bandit, {"budget": [1]}, **options)["runs"].tolist() == [3]
    with pytest.raises(lb.ModelError, match="unexpected keyword argument 'ties'"):
        lb.sweep(lb.compare, bandit, {"budget": [1]}, ties="first")
    with pytest.raises(lb.ModelError, match=r"Did you mean 'press\.count'"):
        lb.sweep(lb.relax, bandit, {"pres.count": [1]})


def test_a_checkpoint_resumes_only_for_the_same_bandit(tmp_path):
    def run(model, grid):
        return lb.sweep(lb.relax, model, grid, checkpoint=tmp_path / "c.jsonl")

    first = run(workshop(), {"budget": [1, 2]})
    saved = (tmp_path / "c.jsonl").read_bytes()
    assert run(workshop(money_unit="euro"), {"budget": [1, 2]}).equals(first)
    assert (tmp_path / "c.jsonl").read_bytes() == saved
    with pytest.raises(lb.ModelError, match=r"with another system\."):
        run(workshop(start="used"), {"budget": [1, 2]})
    with pytest.raises(lb.ModelError, match="with another system"):
        run(lb.example("two_stations"), {"arrival_rate": [1]})
    (tmp_path / "c.jsonl").unlink()
    run(lb.example("two_stations"), {"arrival_rate": [1]})
    with pytest.raises(lb.ModelError, match="with another system"):
        run(workshop(), {"budget": [1, 2]})


def test_a_checkpoint_tells_grids_of_sparse_matrices_apart(tmp_path):
    def run(matrix):
        grid = {"transitions": [[sparse.csr_array(matrix)] * 2]}
        return lb.sweep(lb.relax, workshop(), grid, checkpoint=tmp_path / "c.jsonl")

    # New machines that never change earn 8 and 7.
    assert run(np.eye(4))["bound"].tolist() == pytest.approx([15])
    with pytest.raises(lb.ModelError, match="another grid"):
        run(np.eye(4)[::-1])


@pytest.mark.parametrize("make", MAKERS)
def test_use_and_saving_change_no_fingerprint(make, tmp_path):
    bandit = workshop()
    before = fingerprint([bandit, bandit.arms[0]])
    policy = make(bandit)
    unused = fingerprint(policy)
    lb.evaluate(bandit, policy)
    bandit.arms[0].position("worn")
    policy.save(tmp_path / "p.json")
    loaded = lb.policies.load(tmp_path / "p.json")
    assert fingerprint(policy) == fingerprint(loaded) == unused
    assert fingerprint([bandit, bandit.arms[0]]) == before
    assert fingerprint([loaded.bandit, loaded.bandit.arms[0]]) == before


def test_what_differs_has_another_fingerprint():
    changes = [{}, {"budget": 2}, {"exactly": True}, {"usage": [0, 0.5]}, {"rewards": [1, 0]}]
    bandits = [workshop(**change) for change in changes]
    values = [*bandits, *bandits[0].arms, bandits[3].arms[0], *(m(bandits[0]) for m in MAKERS)]
    values.append(lb.index_policy(bandits[1]))
    assert len(set(map(fingerprint, values))) == len(values)


def test_another_process_gives_the_same_fingerprint_and_routing_loads_no_bandit():
    script = (
        "import sys, lpbandit as lb; from lpbandit.sweeps.fingerprints import fingerprint;"
        "lb.sweep(lambda s: fingerprint([s, 1j, object()]), lb.example('clinics'), {'count': [1]});"
        "print('lpbandit.bandits' in sys.modules); b = lb.example('machine_repair');"
        "print(fingerprint([b, b.arms, lb.policies.myopic(b)]))"
    )
    settings = {"cwd": ROOT, "text": True, "env": os.environ | {"PYTHONHASHSEED": "7"}}
    bandit = lb.example("machine_repair")
    assert subprocess.check_output([sys.executable, "-c", script], **settings).split() == [
        "False",
        fingerprint([bandit, bandit.arms, lb.policies.myopic(bandit)]),
    ]
