"""An echo server that shuts off whoever says "spam", and its client.

apnactl lab exec server -- .venv/bin/python examples/echo.py serve &
apnactl lab exec client -- .venv/bin/python examples/echo.py hello
apnactl lab exec client -- .venv/bin/python examples/echo.py spam
"""

import asyncio
import sys

from apnactl import api

NAME, PORT = "echo.apna.test", 7


async def serve() -> None:
    async with await api.listen(NAME, PORT) as listener:
        print(f"serving {NAME}", flush=True)
        while True:
            async with await listener.accept() as caller:
                print(f"channel {caller.channel_binding.hex()}", flush=True)
                message = await caller.receive()
                if message == b"spam":
                    await caller.shut_off()
                else:
                    await caller.send(message)


async def say(text: str) -> None:
    async with await api.connect(NAME, PORT) as server:
        print(f"channel {server.channel_binding.hex()}")
        await server.send(text.encode())
        try:
            print((await server.receive()).decode())
        except ConnectionResetError:
            print(f"EphID {server.local_ephid} was shut off")


if __name__ == "__main__":
    asyncio.run(serve() if sys.argv[1] == "serve" else say(sys.argv[1]))
