"""Open consoles, for `benchmarks.latency`: python -m benchmarks.consoles PORT COUNT."""

import asyncio
import sys

import aiohttp

_MOST_S = 600


async def watch(port: int, drawn: asyncio.Barrier) -> None:
    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}", raise_for_status=True) as session:
        await (await session.get("/api/v1/network")).read()
        revision = (await (await session.get("/api/v1/state")).json())["revision"]
        if await drawn.wait() == 0:
            print("open", flush=True)
        while True:
            revision = (await (await session.get("/api/v1/state", params={"since": revision})).json())["revision"]


async def main(port: int, count: int) -> None:
    drawn = asyncio.Barrier(count)
    await asyncio.wait_for(asyncio.gather(*(watch(port, drawn) for _ in range(count))), _MOST_S)


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
