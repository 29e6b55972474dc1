"""Converts other tools' networks, studies every fault on each, and has pandapower confirm every end state.

python -m benchmarks.conversions [NAME ...] [--budget SECONDS] [--every N]
python -m benchmarks.conversions --examples    compares the voltages of all of pandapower's radial examples
"""

import argparse
import sys
import tempfile
from itertools import chain
from pathlib import Path

from benchmarks.gaps import gap_share
from feedermend.adapters.files.networks import load_grid
from tests.files.examples import RADIAL_EXAMPLES, difference_pu, other_examples
from tests.support.cli import cli_json
from tests.support.end_states import end_state_faults
from tests.support.foreign_networks import MATPOWER, MORE_SIMBENCH, PANDAPOWER, foreign_network


def measure(name, folder, budget_s, every):
    """Prints a row, and gives how many end states pandapower did not confirm."""
    source, v_pu, losses_kw = foreign_network(name, folder)
    cli_json("convert", source, converted := folder / "converted.json")
    checked, grid = cli_json("check", converted), load_grid(converted)
    sample = [f"--fault={zone.label}" for zone in grid.zones[::every] if not zone.sources] if every > 1 else []
    plans = cli_json("study", converted, "--budget", budget_s, *sample, timeout=None)["plans"]
    refuted = {plan["faults"][0]: found for plan in plans if (found := end_state_faults(grid, plan))}
    print(
        f"| {name} | {max(abs(checked['v_pu'][bus] - v) for bus, v in v_pu.items()):.0e}"
        f" | {abs(checked['losses_kw'] / losses_kw - 1):.3%} | {len(plans)}"
        f" | {sum(plan['optimal'] for plan in plans)} | {sum(gap_share(grid, plan) <= 0.01 for plan in plans)}"
        f" | {len(plans) - len(refuted)} |",
        flush=True,
    )
    for fault, found in refuted.items():
        print(f"{name}, {fault}: {'; '.join(found[:3])}", file=sys.stderr)
    return len(refuted)


def compare_examples(folder):
    """Prints a row for each, and gives whether any is past the tolerance."""
    print("| network | voltage difference, p.u. |\n| --- | --- |")
    differences = []
    for name, net in chain(((name, make()) for name, make in RADIAL_EXAMPLES.items()), other_examples()):
        differences.append(difference_pu(net, folder))
        print(f"| {name} | {differences[-1]:.0e} |", flush=True)
    print(f"{len(differences)} networks, within {max(differences):.1e} p.u.")
    return max(differences) > 1e-4


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*PANDAPOWER, *MORE_SIMBENCH, *MATPOWER])
    parser.add_argument("--budget", type=float, default=2.0)
    parser.add_argument("--every", type=int, default=1, help="study only every Nth zone")
    parser.add_argument("--examples", action="store_true")
    arguments = parser.parse_args()
    if arguments.examples:
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(compare_examples(Path(folder)))
    print("| network | voltage difference, p.u. | loss difference | plans | proven | within 1% | confirmed |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        refuted = sum(measure(name, Path(folder), arguments.budget, arguments.every) for name in arguments.names)
    sys.exit(bool(refuted))


if __name__ == "__main__":
    main()
