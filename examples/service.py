"""One service at one mean rate, under constant, Poisson and long-memory load.

python examples/service.py [SECONDS]
"""

import asyncio
import sys

from aiohttp import web

from lrdstream import aio

WORKERS, WORK = 8, 0.02  # so it can answer a little under 400 requests a second
LOADS = {
    "constant": {"model": "constant"},
    "Poisson": {"model": "poisson"},
    "long memory": {"hurst": 0.8, "burstiness": 0.34, "spacing": "random"},
}


async def main(seconds: float) -> None:
    workers = asyncio.Semaphore(WORKERS)

    async def answer(request: web.BaseRequest) -> web.Response:
        async with workers:
            await asyncio.sleep(WORK)
        return web.Response(text="done")

    runner = web.ServerRunner(web.Server(answer))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
    url = f"http://127.0.0.1:{runner.addresses[0][1]}/"
    for name, keys in LOADS.items():
        sent = await aio.send(url, rate="260/s", duration=seconds, exact_rate=True, seed=1, **keys)
        shown = ", ".join(
            f"{key} {1e3 * sent['latency_seconds'][key]:.0f} ms" for key in ("p50", "p90", "p99", "max")
        )
        print(f"{name:<12}{sent['requests']['completed']} completed: {shown}")
    await runner.cleanup()


asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 60))
