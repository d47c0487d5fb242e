"""Makes parallel requests through a proxy with one pooling client, and prints how many passed."""

import asyncio
import ssl
import sys

import httpx


async def passes(client, url):
    try:
        return (await client.get(url)).text == "hello"
    except httpx.TransportError:
        return False


async def main(proxy, certificate, url, count):
    verify = ssl.create_default_context(cafile=certificate)
    async with httpx.AsyncClient(proxy=proxy, verify=verify, timeout=60, trust_env=False) as client:
        results = await asyncio.gather(*(passes(client, url) for _ in range(int(count))))
    print(sum(results))


asyncio.run(main(*sys.argv[1:]))
