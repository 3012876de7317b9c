"""Run a command, and print its peak memory in bytes. The first argument is the seconds until it is killed, or 0.

Linux starts a child's peak from its parent's. So this small process stands between the benchmark and the command.
"""

import resource
import subprocess
import sys

seconds, *command = sys.argv[1:]
try:
    status = subprocess.run(command, stdout=sys.stderr, timeout=float(seconds) or None).returncode
except subprocess.TimeoutExpired:  # It has had SIGKILL.
    status = 0
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
