import asyncio
import os
import signal
import subprocess
import sys

import pytest

from feedermend.agent.runtime import worker as worker_module
from feedermend.agent.runtime.worker import Worker
from tests.runtime import jobs
from tests.support.shared import CHECKOUT
from tests.support.waiting import is_running, until, wait_for


@pytest.fixture
async def start(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    tasks = []

    def started(job=jobs.obliging, most_processes=1):
        worker = Worker("solver", job, "result", most_processes)
        tasks.append(asyncio.create_task(worker.run()))
        return worker

    yield started
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


def ask(worker, *steps, limit_s=60):
    answered = asyncio.get_running_loop().create_future()
    worker.ask(steps, limit_s, lambda *answer: answered.set_result(answer))
    return answered


async def test_a_task_given_while_it_warms_is_done_and_printing_does_no_harm(start):
    assert await ask(start(), ("print", b"Running HiGHS\n"), ("report", "first")) == ("result", "")


@pytest.mark.parametrize(("mishap", "cause"), [("hang", "the solver hung"), ("die", "the solver died")])
async def test_the_best_so_far_stands_and_the_process_is_replaced(start, mishap, cause):
    worker = start()
    await worker.warm.wait()
    first = worker.pid
    assert await ask(worker, ("report", "good"), ("report", "better"), (mishap, None), limit_s=2) == ("better", cause)
    assert await ask(worker) == ("result", "")
    assert not is_running(first)
    assert worker.replacements == 1


async def test_a_task_that_had_no_answer_yet_gets_one_more_try(start, tmp_path):
    worker = start()
    assert await ask(worker, ("die_once", tmp_path / "died")) == ("result", "")
    assert await ask(worker, ("die", None)) == (None, "the solver died")


async def test_an_error_is_answered_and_the_process_stays_warm(start):
    worker = start()
    assert await ask(worker, ("report", "good"), ("raise", "odd")) == ("good", "the solver failed (ValueError: odd)")
    assert await ask(worker) == ("result", "")
    assert worker.replacements == 0


async def test_a_newer_task_ends_the_one_under_way(start):
    worker = start()
    await worker.warm.wait()
    older = ask(worker, ("report_for_ever", "old"))
    await asyncio.sleep(0.05)
    assert await ask(worker) == ("result", "")
    assert not older.done()
    assert worker.replacements == 0


@pytest.mark.parametrize("mishap", [signal.SIGKILL, signal.SIGSTOP])
async def test_one_that_dies_or_hangs_while_idle_is_replaced_unasked(start, monkeypatch, mishap):
    monkeypatch.setattr(worker_module, "_PING_EVERY_S", 0.1)
    monkeypatch.setattr(worker_module, "_PING_S", 1)
    worker = start()
    await worker.warm.wait()
    first = worker.pid
    os.kill(first, mishap)
    await until(lambda: worker.warm.is_set() and worker.pid not in (first, None))
    assert not is_running(first)


async def test_one_that_cannot_start_says_why(start):
    worker = start(jobs.broken)
    best, failure = await ask(worker)
    assert best is None
    assert failure == worker.failure == "the solver failed (ImportError: no module named highspy) while starting"


PARENT = """
import asyncio
from feedermend.agent.runtime.worker import Worker
from tests.runtime import jobs

async def main():
    worker = Worker("solver", jobs.obliging, None)
    worker.ask([("hang", None)], 600, print)
    running = asyncio.create_task(worker.run())
    await worker.warm.wait()
    await asyncio.sleep(0.2)
    print(worker.pid, flush=True)
    await running

asyncio.run(main())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it ends when the task does")
def test_a_stuck_one_dies_with_a_parent_that_is_killed():
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, env=environment) as parent:
        pid = int(parent.stdout.readline())
        assert is_running(pid)
        parent.kill()
    wait_for(lambda: not is_running(pid))


def test_the_solver_does_without_scipy():
    script = """
import sys
from feedermend.adapters.files.networks import load_grid
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.agent.runtime.worker_tasks import planning

grid = load_grid("cui9")
plan = planning(grid.network)(after_faults(grid, ["bus:5"], options=Options(60, "exact")), print)
assert plan.unserved_kw == 5000 and "pyomo.core" in sys.modules and "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


async def test_the_most_urgent_task_goes_first(start):
    worker, order = start(), []
    for subject, urgency in (("small", 1), ("hospital", 9), ("middling", 5), ("as small", 1)):
        worker.ask((), 60, lambda *_, subject=subject: order.append(subject), subject, urgency)
    await until(lambda: len(order) == 4)
    assert order == ["hospital", "middling", "small", "as small"]


async def test_a_task_that_queues_gets_a_process_of_its_own_which_ends_after_the_rush(start, tmp_path, monkeypatch):
    monkeypatch.setattr(worker_module, "_EXTRA_IDLE_S", 0.2)
    worker, answers = start(most_processes=2), []
    worker.ask([("report_for_ever", None)], 60, lambda *_: answers.append("endless"), "first", 2)
    worker.ask([("sign", tmp_path / "pid")], 60, lambda *answer: answers.append(answer), "second", 1)
    await until(lambda: answers)
    extra = int((tmp_path / "pid").read_text())
    assert (answers, extra == worker.pid) == ([("result", "")], False)
    await until(lambda: not is_running(extra))
    assert (is_running(worker.pid), worker.replacements) == (True, 0)
