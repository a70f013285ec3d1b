"""A relay between two ports of the loopback, as a poor link: `relay.py PORT TARGET FILE`.

FILE says how it behaves just now: `refuse`, `503`, or the bytes a second that it lets through.
"""

import asyncio
import sys
from contextlib import closing, suppress
from pathlib import Path

BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


def mode():
    return FILE.read_text() or "inf"


async def carry(source, sink, back=None):
    with closing(sink), suppress(OSError):
        while (data := await source.read(50_000)) and (now := mode()) != "refuse":
            if back and now == "503":
                back.write(BUSY)
                return
            await asyncio.sleep(0 if now == "503" else len(data) / float(now))
            sink.write(data)
            await sink.drain()


async def relay(from_client, to_client):
    from_server, to_server = await asyncio.open_connection("127.0.0.1", TARGET)
    await asyncio.gather(carry(from_client, to_server, to_client), carry(from_server, to_client))


async def main():
    server = None
    for _ in range(100_000):
        if mode() == "refuse" and server:
            server = server.close()
        elif mode() != "refuse" and not server:
            server = await asyncio.start_server(relay, "127.0.0.1", PORT)
        await asyncio.sleep(0.05)


if __name__ == "__main__":
    PORT, TARGET, FILE = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    asyncio.run(main())
