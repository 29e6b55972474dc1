"""The median plan, here and in another release: `python -m benchmarks.against_release FOLDER [NETWORK]`.

FOLDER holds that release's `feedermend` package. The two take each fault in turn, each in a process of its own.
"""

import argparse
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from tests.support.shared import grid_named, network_path

PLANNER = """
import sys, time
from feedermend import api
from feedermend.cli.planning import make_ready
make_ready(grid := api.load(sys.argv[1]))
for fault in sys.stdin:
    began = time.perf_counter()
    api.plan(grid, fault.strip())
    print(time.perf_counter() - began, flush=True)
"""


def planner(network, folder=None):
    environment = os.environ | ({"PYTHONPATH": str(folder.resolve())} if folder else {})
    command = [sys.executable, "-c", PLANNER, str(network_path(network))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def seconds(process, fault):
    print(fault, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("network", nargs="?", default="kraftringen533")
    arguments = parser.parse_args()
    if not (arguments.folder / "feedermend" / "api").is_dir():
        parser.error(f"{arguments.folder} holds no feedermend package")
    faults = [zone.label for zone in grid_named(arguments.network).zones if not zone.sources]
    with ExitStack() as stack:
        both = [stack.enter_context(planner(arguments.network, folder)) for folder in (None, arguments.folder)]
        times = [[seconds(process, fault) for process in both] for fault in faults]
    ours, theirs = (median(column) * 1000 for column in zip(*times, strict=True))
    print(f"Median of {len(faults)} faults: {ours:.1f} ms against {theirs:.1f} ms, {ours / theirs:.2f} times")


if __name__ == "__main__":
    main()
