"""Runs `apnactl` as a curious server would, which writes down what each handshake told it.

Its first argument is the file. With those keys, a capture shows every frame as it was sent.
"""

import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

from apnactl.cli.main import main
from apnactl.crypto.noise import Response, TransportKeys


def _run(path: Path) -> None:
    finish = Response.finish

    def logging(self: Response, payload: bytes, *rest: Any) -> tuple[bytes, TransportKeys]:
        message, keys = finish(self, payload, *rest)
        print(self.payload.hex(), keys.receive.key.hex(), keys.send.key.hex(), file=log, flush=True)
        return message, keys

    with path.open("a") as log, patch.object(Response, "finish", logging):
        main()


if __name__ == "__main__":
    _run(Path(sys.argv.pop(1)))
