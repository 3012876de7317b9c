"""Joining a Ray cluster, or starting one that only this machine can reach."""

import logging
import os
import random
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from nnmcmc.run.cluster import Workers
from nnmcmc.util.errors import InputError

_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
LONGEST_TMPDIR = 39  # Bytes. A socket's path may have 107, and Ray adds up to 68.


def import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise InputError("Workers need Ray. Install the extra: pip install '.[ray]' in nnmcmc's folder.") from None
    return ray


@contextmanager
def on_loopback() -> Iterator[None]:
    """Make a cluster that is started within listen on loopback alone, and call nobody.

    Even with its dashboard and usage reports off, Ray starts a process that asks the cloud providers' metadata
    addresses where it is. No setting stops that, so the process is not started.
    """
    import_ray()
    with (
        patch.dict(os.environ, _PRIVATE),
        patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        patch("ray._private.node.Node.start_api_server", lambda node, **_: None),
    ):
        yield


@contextmanager
def joined(workers: Workers) -> Iterator[Any]:
    """Join a cluster, and yield the module ``ray``. One that the process had already joined is left as it is."""
    ray = import_ray()
    if ray.is_initialized():
        yield ray
        return
    logger = logging.getLogger("ray")
    level = logger.level
    try:
        with _process_undisturbed(), warnings.catch_warnings(action="ignore"):
            _join(ray, workers)
        yield ray
    finally:
        with _process_undisturbed():
            ray.shutdown()
        logger.setLevel(level)


@contextmanager
def _process_undisturbed() -> Iterator[None]:
    """Undo what Ray does to the user's process as it starts or stops.

    It takes SIGTERM for itself, sends ``breakpoint()`` to its own debugger through the environment, and draws from
    Python's global generator.
    """
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ))
        stack.callback(random.setstate, random.getstate())
        handler = signal.getsignal(signal.SIGTERM)  # None if it was set outside Python, which cannot set it again.
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler)
        yield


def _join(ray: Any, workers: Workers) -> None:
    """Connect this process to the workers' cluster, which is first started if it is to be a local one."""
    address = workers.address or os.environ.get("RAY_ADDRESS") or "local"
    if address == "auto":
        address = _found_address()
    options: dict[str, Any] = {"address": address, "logging_level": logging.ERROR}
    with ExitStack() as stack:
        if address == "local" or _reached(address) in ("127.0.0.1", "::1"):
            stack.enter_context(on_loopback())
        if address == "local":
            # Left to count a machine's TPUs, Ray would ask the cloud's metadata address about them.
            options |= {"num_cpus": _cores_for(workers), "num_gpus": 0, "resources": {"TPU": 0}}
            options |= {"include_dashboard": False}
            # Under `uv run`, Ray would copy the working folder and install the packages again, for this same machine.
            stack.enter_context(patch("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
            if "RAY_TMPDIR" not in os.environ and len(os.fsencode(os.environ.get("TMPDIR", ""))) > LONGEST_TMPDIR:
                stack.enter_context(patch.dict(os.environ, RAY_TMPDIR="/tmp"))
        try:
            ray.init(**options)
        except Exception as error:  # Ray has no one class for these: another version is a RuntimeError, for example.
            job = "start a Ray cluster on this machine" if address == "local" else f"join the Ray cluster at {address}"
            raise InputError(f"Cannot {job}: {error}") from None


def _found_address() -> str:
    """Find the address that Ray takes ``"auto"`` to mean. It may be that of a cluster which has since died."""
    from ray._private.services import get_ray_address_from_environment

    try:
        return str(get_ray_address_from_environment("auto", None))
    except ConnectionError:
        raise InputError(
            'The address "auto" found no running Ray cluster. Start one with `ray start --head`, or leave the address '
            "out for one on this machine."
        ) from None


def _cores_for(workers: Workers) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(workers.count * workers.threads, max(cores, workers.threads))


def _reached(address: str) -> str:
    """Connect to the head, and return its IP address. Ray itself would try a wrong one for minutes."""
    try:
        place = urlsplit(address if "://" in address else f"//{address}")
        if place.hostname is None or place.port is None:
            raise ValueError
        with socket.create_connection((place.hostname, place.port), timeout=10) as connection:
            return connection.getpeername()[0]
    except ValueError:
        raise InputError(f'The address of a Ray cluster is "host:port" or "auto", not {address!r}.') from None
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error.strerror or error}). Start one with `ray start --head`, or "
            "leave the address out for one on this machine."
        ) from None
