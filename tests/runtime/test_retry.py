import asyncio

import pytest

from apnactl.runtime.retry import request_with_retry


def test_a_request_is_repeated_until_the_reply_comes():
    async def scenario():
        sent, reply = [], asyncio.get_running_loop().create_future()

        def send():
            sent.append("request")
            if len(sent) == 3:
                reply.set_result("reply")

        return await request_with_retry(send, lambda: asyncio.shield(reply), 5, 0.01), len(sent)

    assert asyncio.run(scenario()) == ("reply", 3)


def test_it_times_out_after_the_last_attempt():
    sent = []
    with pytest.raises(TimeoutError):
        asyncio.run(request_with_retry(lambda: sent.append(1), asyncio.Event().wait, 4, 0.001))
    assert len(sent) == 4
