"""Start-up time and resident memory of the agent with its solver and estimator; beside importing their libraries.

With --baseline FOLDER it measures something else: the CPU time of --help and --version, beside another release's.
FOLDER holds that release as `feedermend`: git archive --prefix=feedermend/ a656988 | tar -x -C FOLDER
"""

import argparse
import asyncio
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.latency import faults_to_isolate
from benchmarks.live import mosquitto, running_agent, running_field
from tests.support.shared import grid_named

TARGET_S, TARGET_MB = 3, 300
TARGET_SHARE = 0.25
_WITH_HTTP = "--http", "127.0.0.1:0"
_LIBRARIES = "import pyomo.environ, highspy, scipy.sparse.linalg, power_grid_model, pydantic, aiomqtt, aiohttp.web"


def libraries_alone() -> tuple[float, float]:
    began = time.perf_counter()
    code = f"{_LIBRARIES}, resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    kibibytes = int(subprocess.check_output([sys.executable, "-c", code]))
    return time.perf_counter() - began, kibibytes * 1024 / 1e6


def cpu_seconds(flag: str, release: Path | None, folder: str) -> float:
    """User and system time together, which other work on the machine disturbs less than the clock's."""
    environment = os.environ | {"PYTHONPATH": str(release or "")}
    command = [sys.executable, "-m", "feedermend.cli", flag]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare_help(baseline: Path, starts: int) -> None:
    with tempfile.TemporaryDirectory() as empty:
        for flag in ("--help", "--version"):
            pairs = [[cpu_seconds(flag, release, empty) for release in (None, baseline)] for _ in range(1 + starts)]
            ours, theirs = map(statistics.median, zip(*pairs[1:], strict=True))  # the first pair compiles
            figures = f"{ours:.3f} s of CPU, against the baseline's {theirs:.3f} s: {ours / theirs:.1%}"
            print(f"{flag}: {figures} (medians of {starts}); target {TARGET_SHARE:.0%}")


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", nargs="?", default="kraftringen533")
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--baseline", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.baseline:
        if not (arguments.baseline / "feedermend" / "cli").is_dir():  # or ours would be compared with itself
            parser.error(f"{arguments.baseline} holds no feedermend/cli")
        compare_help(arguments.baseline.resolve(), arguments.starts)
        return
    grid = grid_named(arguments.network)
    print("one process that only imports the libraries: {:.2f} s, {:.0f} MB".format(*libraries_alone()))
    hearing, warm = [], []
    with mosquitto() as broker:
        for _ in range(arguments.starts):
            with running_agent(grid, broker, options=_WITH_HTTP) as agent:
                hearing.append(await agent.logs("link"))
                warm.append(await agent.warm())
        print(f"hearing the field after {statistics.median(hearing):.2f} s (median of {arguments.starts})")
        print(f"solver and estimator warm after {statistics.median(warm):.2f} s; target {TARGET_S} s")
        with running_agent(grid, broker, options=_WITH_HTTP) as agent:
            async with running_field(grid, broker, report_s=2) as field:
                await agent.warm()
                await asyncio.sleep(12)  # two estimates
                await field.first_command_ms(faults_to_isolate(grid, 1)[0])
                await agent.logs("restored")
                for measure in ("Rss", "Pss"):
                    used = agent.megabytes(measure)
                    parts = ", ".join(f"{name} {megabytes:.0f}" for name, megabytes in used.items())
                    print(f"{measure.upper()} after a fault: {sum(used.values()):.0f} MB ({parts}); target {TARGET_MB}")


if __name__ == "__main__":
    asyncio.run(main())
