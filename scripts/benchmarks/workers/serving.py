"""A worker's side of ``harness.Worker``. It needs numpy alone, so that it runs in any rival's environment."""

import json
import os
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def serve(make: Callable[..., Any]) -> None:
    """Times the methods that the lines of stdin name. One that returns an array has it saved as ``save``."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever a library prints goes to stderr.
    worker = make(**json.loads(sys.argv[1]))
    for line in sys.stdin:
        task, arguments = json.loads(line)
        path, began = arguments.pop("save", None), time.perf_counter()
        result = getattr(worker, task)(**arguments)
        answer = {"seconds": time.perf_counter() - began, "peak_bytes": _peak_bytes()}
        if path:
            np.save(path, np.asarray(result))
        print(json.dumps(answer | (result if isinstance(result, dict) else {})), file=answers, flush=True)
        del result


def _peak_bytes() -> int:
    """Linux's ru_maxrss starts from the parent's, so its own count is read there."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
