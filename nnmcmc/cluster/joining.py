"""Joining a Ray cluster, or starting one that only this machine can reach."""

import logging
import os
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from nnmcmc.cluster import Workers
from nnmcmc.errors import InputError

_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise InputError("Workers need Ray. Install the extra: pip install '.[ray]' in nnmcmc's folder.") from None
    return ray


@contextmanager
def on_loopback() -> Iterator[None]:
    """A cluster that is started within listens on loopback alone, and calls nobody.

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
    """Gives the module ``ray``. A cluster that the process had already joined is left as it is."""
    ray = import_ray()
    if ray.is_initialized():
        yield ray
        return
    address = workers.address or os.environ.get("RAY_ADDRESS") or "local"
    options: dict[str, Any] = {"address": address, "logging_level": logging.ERROR}
    try:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            if threading.current_thread() is threading.main_thread():  # Ray would take SIGTERM for itself.
                stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
            if address == "local":
                stack.enter_context(on_loopback())
                options |= {"num_cpus": _cores_for(workers), "num_gpus": 0, "include_dashboard": False}
            elif address != "auto" and _reached(address) in ("127.0.0.1", "::1"):
                stack.enter_context(on_loopback())
            try:
                ray.init(**options)
            except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
                raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from None
        yield ray
    finally:
        ray.shutdown()


def _cores_for(workers: Workers) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(workers.count * workers.threads, max(cores, workers.threads))


def _reached(address: str) -> str:
    """The head's IP address. Ray itself would try a wrong one for minutes."""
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
