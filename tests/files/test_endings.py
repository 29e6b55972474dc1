"""Ctrl-C and a lack of memory end a command in one line."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests.support.cli import FEEDERMEND

# Each stands in for the command line's next step, and says when it has begun.
_PATCH = """
import sys, feedermend.cli.main as cli
def step(*_):
{}
{}
sys.argv = ["feedermend", "{}"]
cli.main()
"""
IN_COMMAND = "cli.build_app = lambda _: lambda prog_name: step()"
IN_IMPORTS = "cli.import_module = step"
LONG_SOLVE = """
    import numpy as np
    from feedermend.agent.highs import Program
    weights = np.random.default_rng(0).integers(0, 100, (6, 60)).astype(float)
    program = Program(np.zeros(60), np.ones(60), [True] * 60)
    for row in weights:
        program.add_row(range(60), row, row.sum() // 2, row.sum() // 2)
    print("begun", flush=True)
    program.solve(100)
"""
SLOW_IMPORT = "    print('begun', flush=True); __import__('time').sleep(100)"


def started(command):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, **pipes, text=True, start_new_session=True, preexec_fn=as_in_a_terminal)


def after_ctrl_c(process):
    """Its status and what it said. Its workers hold the pipes too, so they have ended as well."""
    with process:
        try:
            os.killpg(process.pid, signal.SIGINT)
            said = process.communicate(timeout=10)[1]
        finally:
            process.kill()
    return process.returncode, said


@pytest.mark.parametrize(
    ("step", "where", "command"),
    [(LONG_SOLVE, IN_COMMAND, "plan"), (SLOW_IMPORT, IN_IMPORTS, "run"), (SLOW_IMPORT, IN_COMMAND, "doctor")],
    ids=["solve", "imports", "live"],
)
def test_ctrl_c(step, where, command):
    process = started([sys.executable, "-c", _PATCH.format(step, where, command)])
    assert process.stdout.readline() == "begun\n"
    time.sleep(0.3)
    assert after_ctrl_c(process) == (130, "interrupted\n")


def test_ctrl_c_ends_the_workers_too_and_they_say_nothing():
    process = started([*FEEDERMEND, "study", "cui49", "--pairs", "--jobs=2", "--method=two-level"])
    time.sleep(3)
    assert after_ctrl_c(process) == (130, "interrupted\n")


@pytest.mark.parametrize(
    "step",
    [
        "    bytearray(2**60)",
        "    raise ImportError('libx.so: failed to map segment from shared object')",
        "    raise RuntimeError('the library failed') from MemoryError()",
    ],
    ids=range(3),
)
def test_out_of_memory(step):
    code = _PATCH.format(step, IN_COMMAND, "plan")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n"), done.stderr[:20]) == (1, 1, "error: out of memory")
