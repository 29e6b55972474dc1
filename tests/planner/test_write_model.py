"""`plan --write-model`, read back by other solvers."""

import json
import subprocess
import sys

import highspy
import pyscipopt
import pytest

from feedermend import api
from feedermend.adapters.files.models import EXTENSIONS, write_model
from feedermend.agent.restoration.request import Options, after_faults
from tests.planner.test_active_networks import two_feeders
from tests.planner.test_two_stage import two_ties
from tests.support.cli import cli_json, run_cli

AMPLE_S = 60
PER_CHANGE = 0.001


def solved_by_scip(path):
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(path))
    variables = solver.getVars()
    solver.optimize()
    assert solver.getStatus() == "optimal"
    return {variable.name: solver.getVal(variable) for variable in variables} | {"objective": solver.getObjVal()}


def solved_by_highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_rel_gap", 0.0)
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = zip(solver.getLp().col_names_, solver.getSolution().col_value, strict=True)
    return dict(values) | {"objective": solver.getObjectiveValue()}


def solutions(path, data, fault, method, **when):
    grid = api.from_dict(data)
    write_model(path, grid, after_faults(grid, [fault], options=Options(method=method), **when))
    linear = method in ("relaxed", "two-stage") and path.suffix != ".nl"
    return [solved_by_scip(path), *([solved_by_highs(path)] if linear else [])]


def with_everything():
    """A rating keeps the load at b dark, whatever the tap, the capacitor and the generator do."""
    data = two_feeders(
        line_a=80,
        generators=[{"id": "g", "bus": "a", "p_kw": 50, "q_kvar": 0, "dispatchable": True, "s_max_kva": 100}],
        capacitors=[{"id": "C", "bus": "a", "step_kvar": 50, "steps": 2}],
        transformers=[{"id": "T", "from": "hv", "to": "t", "s_kva": 4000, "uk_percent": 6, "no_load_kw": 4}],
    )
    data["transformers"][0]["tap"] = {"step_percent": 1, "min": -1, "max": 1}
    data["buses"].append({"id": "hv", "kv": 60})
    data["sources"][1] = {"bus": "hv", "s_max_kva": 5000}
    data["loads"][0] |= {"priority": 2, "p_z_share": 0.2, "p_i_share": 0.2}
    data["switches"][2]["remote"] = False
    return data


def with_awkward_ids():
    """The two loaded buses are spelt alike once made safe, and so are two of the switches."""
    text = json.dumps(two_feeders(), ensure_ascii=False)
    names = {"a": "Å 'x'", "b": 'A "x"', "t": "变电站" * 60, "fa": "1e5 <= [+]", "ab": "1e5 >= (-)", "tie": "\\* s.t."}
    for old, new in names.items():
        text = text.replace(f'"{old}"', json.dumps(new))
    return json.loads(text)


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("method", ["relaxed", "two-stage", "exact"])
@pytest.mark.parametrize("network", [with_everything, with_awkward_ids])
def test_other_solvers_reach_the_planners_optimum(tmp_path, network, method, extension):
    plan = api.plan(api.from_dict(network()), "bus:f", budget_s=AMPLE_S)
    assert (plan.weighted_unserved_kw, len(plan.changes)) == (1000, 2)
    for found in solutions(tmp_path / f"model{extension}", network(), "bus:f", method):
        assert (found["unserved_kw"], found["changes"]) == pytest.approx((1000, 2), abs=1e-4)
        weighted_losses = 0.05 * found["losses_kw"] if method == "two-stage" else 0
        assert found["objective"] == pytest.approx(1000 + PER_CHANGE * (2 + weighted_losses), abs=1e-5)


def test_each_method_writes_its_own_model(tmp_path):
    data = two_feeders(line_a=None) | {"v_min_pu": 0.99}
    unserved = {
        method: solutions(tmp_path / "model.lp", data, "bus:f", method)[0]["unserved_kw"]
        for method in ("relaxed", "two-stage", "fuzzy")
    }
    assert unserved == pytest.approx({"relaxed": 0, "two-stage": 1000, "fuzzy": 1000}, abs=1e-4)
    assert "branch_current(tie,bus_a)" in (tmp_path / "model.lp").read_text()


def test_cavalcantes_objective_prefers_the_tie_of_least_losses(tmp_path):
    for found in solutions(tmp_path / "model.lp", two_ties(3), "bus:f", "two-stage"):
        assert found["feeds(lean,bus_a)"] == pytest.approx(1)
        assert found["losses_kw"] == pytest.approx(12, rel=0.02)


def test_the_model_holds_at_every_hour_and_sizes_shedding_as_the_planner_does(tmp_path):
    data = two_feeders(profiles=[{"id": "day", "hourly": [0.5] * 18 + [1.0] * 6}])
    data["loads"] = [load | {"profile": "day", "sheddable": 0.5} for load in data["loads"]]
    when = {"hour": 17, "policy": api.Policy(period_h=2)}
    plan = api.plan(api.from_dict(data), "bus:f", budget_s=AMPLE_S, **when)
    [found] = solutions(tmp_path / "model.mps", data, "bus:f", "exact", **when)
    assert plan.shed_kw
    assert found["unserved_kw"] == pytest.approx(plan.weighted_unserved_kw, abs=0.05)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_the_command_writes_the_model_and_prints_only_the_plan(tmp_path, extension):
    path = tmp_path / f"cui 9{extension}"
    plan = cli_json("plan", "cui9", "--fault", "bus:5", "--write-model", path)
    found = solved_by_scip(path)
    assert found["objective"] == pytest.approx(plan["unserved_kw"] + PER_CHANGE * len(plan["changes"]), abs=1e-4)
    assert found["unserved_kw"] == pytest.approx(plan["unserved_kw"])
    assert 0.8**2 - 1e-3 < found["period0.v2(2)"] <= 1


@pytest.mark.parametrize(("name", "cause"), [("model.txt", ".lp, .mps, .nl"), ("nowhere/model.lp", "no folder")])
def test_a_bad_file_name_is_refused(tmp_path, name, cause):
    done = run_cli("plan", "cui4", "--fault", "bus:3", "--write-model", tmp_path / name, "--json")
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert name in done.stderr
    assert cause in done.stderr


def test_importing_the_command_does_not_import_pyomo():
    script = "import sys, feedermend.cli.plan; sys.exit('pyomo' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_models_still_solve_after_a_program_has_used_highs_with_more_threads():
    script = """
import highspy
from feedermend import api
solver = highspy.Highs()
solver.setOptionValue("threads", 3)
solver.addVar(0, 1)
solver.run()
assert api.plan(api.load("cui9"), "bus:2", method="exact", budget_s=60).optimal
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
