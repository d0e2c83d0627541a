"""The plain dialect from Python: plain.py URL send < in.raw, or plain.py URL listen > out.raw."""

import asyncio
import sys

import websockets


async def main(url: str, role: str) -> None:
    async with websockets.connect(f"{url}?role={role}&format=s16&rate=16000&channels=1&delivery=lossless") as room:
        while role == "send" and (pcm := sys.stdin.buffer.read(4096)):
            await room.send(pcm)
        while role == "listen" and isinstance(heard := await room.recv(), bytes):
            sys.stdout.buffer.write(heard)
            sys.stdout.flush()


asyncio.run(main(*sys.argv[1:]))
