"""The life of one of nbcma's own worker processes, seen from inside."""

import contextlib
import faulthandler
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any

import cloudpickle

from .._native.jit import watching_compiler
from .task import Raised, Reply, flush_output

# What a worker says besides its replies.
READY, COMPILING, COMPILED = "ready", "compiling", "compiled"


class _Dismissed(SystemExit):
    """Unwinds the objective, so that it closes its files and removes its folders."""


def _dismiss(number: int, frame: Any) -> None:
    raise _Dismissed(128 + number)


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


def _bind_to(parent: int, lifeline: Any) -> None:
    """Lead a process group, which holds the programs that the objective starts, and have that
    end with the parent: one that was killed cannot end it."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
        return
    os.setpgid(0, 0)
    for number in signal.SIGTTOU, signal.SIGTTIN:  # a terminal would stop a background group
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    if sys.platform == "linux":
        import fcntl

        # That thread cannot run while the objective holds the GIL. So the kernel is asked to
        # send the signal when the pipe closes.
        with contextlib.suppress(OSError):
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _answer(connection: Any, parcel: bytearray) -> None:
    def say(message: Any) -> None:
        connection.send_bytes(cloudpickle.dumps(message))

    def tell_of(event: str) -> None:
        if os.getpid() == me:  # and not a fork that the objective made
            say(event)

    try:
        work, me = pickle.loads(parcel), os.getpid()
    except Exception as error:
        say(Reply(Raised(error, catchable=False)))
        return
    parcel.clear()
    say(READY)
    while job := connection.recv():
        with watching_compiler(lambda: tell_of(COMPILING), lambda: tell_of(COMPILED)):
            reply = work(job)
        flush_output()  # the next evaluation may be its last
        if isinstance(reply.outcome, Raised) and isinstance(reply.outcome.error, _Dismissed):
            raise reply.outcome.error
        say(reply)


def serve(connection: Any, lifeline: Any, parent: int, parcel: bytearray) -> None:
    """Evaluate jobs until told to stop."""
    _bind_to(parent, lifeline)
    signal.signal(signal.SIGTERM, _dismiss)
    if "PYTHONFAULTHANDLER" not in os.environ and sys.stderr:
        faulthandler.enable()
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            _answer(connection, parcel)
    finally:
        for child in multiprocessing.active_children():
            if not child.daemon:  # as of an idle executor, which would hold up the exit
                child.terminate()
