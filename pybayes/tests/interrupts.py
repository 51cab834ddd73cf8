"""Pressing Ctrl-C from a test."""

import _thread
import contextlib
import signal
import threading

import pytest


@contextlib.contextmanager
def interrupted_after(seconds):
    """Another thread interrupts the block, which must then raise `KeyboardInterrupt`."""
    timer = threading.Timer(seconds, _thread.interrupt_main)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, earlier)
