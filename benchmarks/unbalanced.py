"""Converts the OpenDSS test feeders, plans every fault, and has OpenDSS judge the plans and set the pace.

python -m benchmarks.unbalanced [NAME ...] [--regulators act|frozen] [--every N] [--kind KIND]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from tests.support.opendss import TAP_STEP_PU, end_state_breaches, referee, worst_voltage_error
from tests.support.shared import SHARED

FOLDER = SHARED / "foreign" / "opendss"
PLANNED = ("ieee123", "ieee9500")


def run(*arguments):
    command = [sys.executable, "-m", "feedermend.cli", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def solve_seconds(grid):
    """The median of OpenDSS's own solves with the taps frozen, each after a switch has moved, as a planner's are."""
    times = []
    for name in sorted(grid.normal - grid.breakers or grid.normal)[-15:]:
        for action in ("open", "close"):
            grid.dss(f"{action} line.{name} 1")
            began = time.perf_counter()
            grid.dss("solve")
            times.append(time.perf_counter() - began)
    grid.load()
    return median(times)


def study(name, converted, regulators, every):
    master, dss = FOLDER / name / "Master.dss", referee()
    plans = run("study", converted, "--regulators", regulators, "--jobs", 1)["plans"]
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    frozen = dss["Grid"](master)
    solve_s, seconds = solve_seconds(frozen), [plan["seconds"] for plan in plans]
    references = json.loads((FOLDER / name / f"best_{regulators}.json").read_text())["plans"]
    ours = [
        run("plan", converted, "--regulators", regulators, *(f"--fault={f}" for f in r["faults"])) for r in references
    ]
    judged = [*plans[::every], *ours]
    if regulators == "frozen":
        refused = [dss["judge"](frozen, p["faults"], p["steps"], p["lockout"])["broken"] for p in judged]
    else:
        acting = dss["Grid"](master, 0.95 - TAP_STEP_PU, 1.05 + TAP_STEP_PU, controls="act")
        refused = [end_state_breaches(acting, plan) for plan in judged]
    print(
        f"| {name} | {regulators} | {refused.count([])} of {len(judged)}"
        f" | {sum(plan['optimal'] for plan in plans)} of {len(plans)} | {1000 * median(seconds):.0f} ms"
        f" | {1000 * solve_s:.1f} ms | {max(p['seconds'] for p in (*plans, *ours)):.2f} s | {peak_mb:.0f} MB |"
    )
    for reference, plan in zip(references, ours, strict=True):
        print(
            f"    {' '.join(plan['faults'])}: {plan['unserved_kw']:,.0f} kW, reference {reference['unserved_kw']:,.0f}"
        )
    for plan, breaches in zip(judged, refused, strict=True):
        if breaches:
            print(f"    REFUSED {' '.join(plan['faults'])}: {breaches}")
    return len(judged) - refused.count([])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["ieee13", "epri_ckt5", *PLANNED])
    parser.add_argument("--regulators", nargs="+", default=["frozen", "act"])
    parser.add_argument("--every", type=int, default=1, help="judge only every Nth plan")
    parser.add_argument("--kind", default="load_break")
    arguments, refused = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.names:
            master, converted = FOLDER / name / "Master.dss", Path(folder) / f"{name}.json"
            run("convert", master, converted, "--kind", arguments.kind)
            print(f"{name}: within {worst_voltage_error(master, run('check', converted)['v_pu']):.0e} p.u. of OpenDSS")
            for regulators in arguments.regulators if name in PLANNED else ():
                refused += study(name, converted, regulators, arguments.every)
    sys.exit(bool(refused))


if __name__ == "__main__":
    main()
