import os

import pytest

# Set before numpy loads, as the command line does: small matrices only lose by threads.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture
def measure(benchmark):
    """Times a function after one call to warm it up. `work` is what one call does, in samples unless it is said."""

    def timed(group, function, work=1, rounds=5, setup=None):
        benchmark.group, benchmark.extra_info["work"] = group, work
        return benchmark.pedantic(function, setup=setup, rounds=rounds, warmup_rounds=1)

    return timed
