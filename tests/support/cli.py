"""The command line, run as users run it."""

import json
import subprocess
import sys

FEEDERMEND = [sys.executable, "-m", "feedermend.cli"]


def run_cli(*arguments, timeout=120, **options):
    command = [*FEEDERMEND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


def cli_json(*arguments, **options):
    done = run_cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
