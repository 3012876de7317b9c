"""The side of a ``NumPyModel`` that runs in its own process. It loads no torch, so that it starts at once."""

import os
import signal
import threading
import time
from typing import Any

import cloudpickle

_functions: list[Any] = []


def load(functions: bytes) -> None:
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
        threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    _functions[:] = cloudpickle.loads(functions)


def _end_with(parent: int) -> None:
    """End this process and its children when the run is killed, since nobody is then left to time the call."""
    while os.getppid() == parent:
        time.sleep(1)
    os.killpg(0, signal.SIGKILL)


def call(which: int, *arguments: Any) -> Any:
    return _functions[which](*arguments)
