"""One function over many items, on the local cores or on a Dask cluster."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

from ..agent.cores import usable_cores
from ..agent.errors import InputError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_CHUNKS_PER_WORKER = 64
_CONNECT_S = 10
_shared_in_worker: Any = None


def map_tasks(
    function: Callable[[Shared, Item], Result],
    items: Sequence[Item],
    *,
    shared: Shared,
    scheduler: str | None = None,
    jobs: int | None = None,
) -> Iterator[Result]:
    """`function(shared, item)` for each item, in order. `function` must be importable; `shared` is sent once."""
    if scheduler is not None:
        return _on_cluster(function, items, shared, scheduler)
    jobs = min(jobs or usable_cores(), len(items))
    return (function(shared, item) for item in items) if jobs <= 1 else _on_cores(function, items, shared, jobs)


def _keep(shared: object) -> None:
    global _shared_in_worker
    _shared_in_worker = shared


def _call(function: Callable[[Any, Item], Result], item: Item) -> Result:
    return function(_shared_in_worker, item)


def _on_cores(
    function: Callable[[Shared, Item], Result], items: Sequence[Item], shared: Shared, jobs: int
) -> Iterator[Result]:
    # Spawned, because a forked copy of a process with solver or display threads can deadlock.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _keep, (shared,))
    try:
        yield from pool.map(partial(_call, function), items, chunksize=1 + len(items) // (jobs * _CHUNKS_PER_WORKER))
    finally:
        pool.shutdown(cancel_futures=True)


def _call_each(function: Callable[[Shared, Item], Result], items: Sequence[Item], shared: Shared) -> list[Result]:
    return [function(shared, item) for item in items]


def _on_cluster(
    function: Callable[[Shared, Item], Result], items: Sequence[Item], shared: Shared, scheduler: str
) -> Iterator[Result]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler", "needs the dask extra: pip install '.[dask]' in the checkout") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError("--scheduler", f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_S * 6)
        except TimeoutError:
            raise InputError("--scheduler", f"the scheduler at {scheduler} has no workers") from None
        [remote] = client.scatter([shared], broadcast=True, hash=False)
        size = 1 + len(items) // (len(client.nthreads()) * _CHUNKS_PER_WORKER)
        chunks = (list(items[start : start + size]) for start in range(0, len(items), size))
        futures = [client.submit(partial(_call_each, function, chunk), remote, pure=False) for chunk in chunks]
        for future in futures:
            yield from future.result()
