"""Ctrl-C waits for the end of a block that holds it, under either handler."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from nvmecopy.host.signals import handling
from nvmecopy.transport.interrupt import HeldInterrupt, interrupt_unless_held


@pytest.fixture(params=[signal.default_int_handler, interrupt_unless_held], autouse=True)
def handler(request):
    with handling(request.param, signal.SIGINT):
        yield
        assert signal.getsignal(signal.SIGINT) is request.param


def test_it_is_raised_at_the_end_of_the_outermost_block_and_at_once_after_that():
    reached = []
    with pytest.raises(KeyboardInterrupt), HeldInterrupt():
        with HeldInterrupt():
            signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        reached.append("the end")
    assert reached == ["the end"]
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_it_is_delivered_once():
    with HeldInterrupt() as interrupt:
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            interrupt.deliver()
        interrupt.deliver()


def test_a_block_in_another_thread_holds_nothing_back():
    with ThreadPoolExecutor(1) as other:
        block = other.submit(HeldInterrupt().__enter__).result()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        other.submit(block.__exit__).result()
