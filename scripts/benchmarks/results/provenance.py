"""Where a figure comes from: the commit, the date, the machine and its other load, the command and the method."""

import os
import platform
import re
import resource
import subprocess
import time
from datetime import UTC, datetime
from pathlib import Path

import torch
from llvmlite.binding import get_host_cpu_name

from benchmarks.results.figures import Entry
from benchmarks.results.store import ROOT

BUSY_FIELDS = 1, 2, 3, 6, 7  # Of the first line of /proc/stat: user, nice, system, irq and softirq.


class Measurement:
    """Begins when it is made, and notes the state of the code then.

    Args:
        command: what repeats it, from the root of a clone.
        method: what is measured, and how.
    """

    def __init__(self, command: str, method: str) -> None:
        threads = os.environ.get("OMP_NUM_THREADS")
        self.command = f"OMP_NUM_THREADS={threads} {command}" if threads else command
        self.method = " ".join(method.split())
        self.commit = _git("rev-parse", "--short=7", "HEAD")
        # The docs do not count, since recording one section changes them before the next begins.
        self.dirty = bool(_git("status", "--porcelain", "--", ".", ":!docs", ":!*.md"))
        self._began, self._others = time.monotonic(), _seconds_of_others()

    def provenance(self) -> Entry:
        """Return the part of an entry that says where its figures come from, up to now."""
        seconds, others = time.monotonic() - self._began, _seconds_of_others()
        load = None if others is None else round(max(others - self._others, 0) / seconds, 2)
        return {
            "commit": self.commit,
            "dirty": self.dirty,
            "date": f"{datetime.now(UTC):%Y-%m-%d}",
            "machine": {
                "processor": _processor(),
                "cores": os.cpu_count(),
                "threads": torch.get_num_threads(),
                "other_load": load,
            },
            "minutes": round(seconds / 60, 1),
            "command": self.command,
            "method": self.method,
        }


def _git(*arguments: str) -> str | None:
    """Return what git prints, or None outside a clone."""
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    """Name the processor and its generation, which a virtual machine leaves out of the name."""
    file = Path("/proc/cpuinfo")
    named = file.exists() and re.search(r"^model name\s*: (.+)", file.read_text(), re.MULTILINE)
    return f"{named[1] if named else platform.machine()} ({get_host_cpu_name().replace('znver', 'Zen ')})"


def _seconds_of_others() -> float | None:
    """Return the machine's busy processor seconds, less those of this process and its ended children; on Linux only.

    A process that its parent did not wait for, as some of Ray's, counts among the others.
    """
    file = Path("/proc/stat")
    if not file.exists():
        return None
    fields = file.read_text().split()
    own = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    busy = sum(int(fields[index]) for index in BUSY_FIELDS) / os.sysconf("SC_CLK_TCK")
    return busy - sum(usage.ru_utime + usage.ru_stime for usage in own)
