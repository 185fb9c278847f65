import logging

from apnactl.runtime import logs


def test_no_message_can_begin_another_line_of_the_log():
    record = logging.makeLogRecord({"msg": "a\nb\x1b[2J", "levelname": "INFO"})
    assert logs._Formatter(as_json=False).format(record).endswith(r" info a\nb\x1b[2J")
    assert "\n" not in logs._Formatter(as_json=True).format(record)
