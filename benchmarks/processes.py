"""Running whole commands, and holding this process to some of the cores."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

BITLOOP = Path(sys.executable).with_name("bitloop")

# On Linux, a child's peak memory starts from its parent's, so a small process has to stand between.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


def output_of(*command):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout


def output_and_megabytes(*command):
    """The peak is that of the command's largest process, which may be the C compiler."""
    output, _, peak = output_of(sys.executable, "-c", _PEAK, *command).rstrip().rpartition("\n")
    return output, float(peak)


@contextmanager
def on_cores(count):
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    if len(allowed) < count:
        pytest.skip(f"This process can't be held to {count} cores.")
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
