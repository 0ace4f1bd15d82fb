"""A parent that outlives the work, to say why it ended.

JAX aborts a process, in C++, when another dies or does not join, and has no hook that works.
"""

import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from jaxvam.cli import console

PATIENCE = 15  # seconds that the child has to answer Ctrl-C

Bequeath = Callable[[str], None]  # leaves the message to show if the child ends abruptly


def supervise(work: Callable[[Bequeath], NoReturn]) -> int:
    """Run `work` in a child process, which ends when this one does. Returns the exit status."""
    ours, theirs = socket.socketpair()
    if (child := os.fork()) == 0:
        ours.close()
        threading.Thread(target=_follow, args=(theirs,), daemon=True).start()
        work(lambda message: theirs.sendall(f"{message}\0".encode(errors="replace")))
    theirs.close()
    with ours:
        heard, was_interrupted = _listen(ours, child)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status >= 0:
        return status
    if was_interrupted:
        console.complain("interrupted.")
        return console.INTERRUPTED
    message = heard.decode().rstrip("\0").rpartition("\0")[2]
    if status != -signal.SIGABRT:
        message = f"This process was ended by {signal.Signals(-status).name}. {message}"
    console.complain(f"error: {message}")
    return console.FAILED


def _listen(channel: socket.socket, child: int) -> tuple[bytes, bool]:
    """All that the child sends until it ends, and whether Ctrl-C was pressed."""
    heard, patience = b"", None
    while True:
        try:
            if not select.select([channel], [], [], patience)[0]:
                os.kill(child, signal.SIGKILL)
            elif more := channel.recv(4096):
                heard += more
            else:
                return heard, patience is not None
        except KeyboardInterrupt:
            os.kill(child, signal.SIGINT)
            patience = PATIENCE


def _follow(parent: socket.socket) -> None:
    try:
        parent.recv(1)
    finally:
        os.kill(os.getpid(), signal.SIGTERM)  # so that it may remove its scratch files
        time.sleep(1)
        os._exit(console.FAILED)
