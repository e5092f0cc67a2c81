from concurrent.futures import ThreadPoolExecutor

import pytest

from optpc.errors import ScalingWarning, held_warnings, warn


def test_the_innermost_holder_gets_the_message_and_lets_go_after_an_error():
    with held_warnings() as outer:
        with pytest.raises(ZeroDivisionError), held_warnings() as inner:  # noqa: PT012
            warn("first")
            raise ZeroDivisionError
        warn("second")
    assert (inner, outer) == (["first"], ["second"])
    with pytest.warns(ScalingWarning, match="third"):
        warn("third")


def test_another_thread_still_warns():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with pytest.warns(ScalingWarning, match="elsewhere"), held_warnings() as held:
            pool.submit(warn, "elsewhere").result()
    assert held == []
