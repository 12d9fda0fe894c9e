"""Ctrl-C, which casadi would swallow: it makes a status of a KeyboardInterrupt inside Ipopt, and goes on."""

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

ENDING_SIGNALS = signal.SIGINT, signal.SIGTERM
# Held while files are written, so that the command ends before that or after it.
writing = threading.RLock()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def remembered() -> Iterator[Callable[[], None]]:
    """For the library. Gives a function that raises a swallowed KeyboardInterrupt again, as the block's end does."""
    pressed = False

    def press(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt

    ours = _in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, press)
    try:
        yield check
    except Exception:
        check()  # compiled code may have made another error of it
        raise
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()


@contextmanager
def handled_by(end: Callable[[int], None]) -> Iterator[None]:
    """For the command. Calls `end` with the signal from a thread, which need not wait for compiled code to return."""
    if not _in_main_thread():
        yield
        return
    heard, told = socket.socketpair()
    told.setblocking(False)

    def listen() -> None:
        with heard:
            while number := heard.recv(1):
                if number[0] in ENDING_SIGNALS:
                    with writing:
                        end(number[0])

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    wakeup = signal.set_wakeup_fd(told.fileno())
    handlers: dict[int, Any] = {number: signal.signal(number, lambda *_: None) for number in ENDING_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup)
        told.close()
        listener.join()  # a signal that came during the last write still ends the command
