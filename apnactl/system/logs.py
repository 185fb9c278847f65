"""One line for each event, whatever its message holds."""

import json
import logging
from datetime import UTC, datetime


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), super().format(record)
        advice = getattr(record, "advice", "")
        if self._as_json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(event | ({"advice": advice} if advice else {}))
        message += f". {advice}" * bool(advice)
        return f"{time} {level} " + "".join(
            c if c.isprintable() else ascii(c)[1:-1] for c in message
        )


def configure(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=log_format == "json"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("apnactl").setLevel(logging.INFO)
