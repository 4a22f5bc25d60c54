"""Reads a stream with requests or Tornado, and publishes each event's successor."""
import asyncio
import os
import sys

import requests
from tornado.httpclient import AsyncHTTPClient

library, url, token = sys.argv[1:]
session = requests.Session()
session.trust_env = False


def answer(line):
    """Publishes the next number, so that a line that is held back stalls the run."""
    if line == ":" or line.startswith("data: "):
        number = int(line[6:] or 0)
        print(number, flush=True)
        if number == 3:
            os._exit(0)  # with the stream still open
        session.post(url, {"topic": "a", "data": number + 1}, headers={"Authorization": "Bearer " + token}).raise_for_status()


async def with_tornado():
    chunks = asyncio.Queue()
    AsyncHTTPClient().fetch(url + "?topic=a", streaming_callback=chunks.put_nowait, request_timeout=60)
    rest = b""
    while True:
        *lines, rest = (rest + await chunks.get()).split(b"\n")
        for line in lines:
            answer(line.decode())


if library == "requests":
    for line in session.get(url, params={"topic": "a"}, stream=True, timeout=60).iter_lines():
        answer(line.decode())
else:
    asyncio.run(with_tornado())
