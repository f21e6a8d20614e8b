import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")

# Compiling is over half of the tests' time. This spares the last steps in making machine code, and
# leaves XLA's own rewriting of the program as users get it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# On a GPU, each worker would otherwise claim three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes many small objects. Searching them for cycles less often saves a few percent more.
gc.set_threshold(50_000)
# So does giving XLA one line of source for each operation, in place of a whole traceback.
jax.config.update("jax_include_full_tracebacks_in_locations", False)


def pytest_configure(config):
    """Give each worker a core of its own, on which XLA starts no further threads."""
    worker = getattr(config, "workerinput", None)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if worker and worker["workercount"] == len(cores):
        os.sched_setaffinity(0, {cores[int(worker["workerid"].removeprefix("gw")) % len(cores)]})


@pytest.fixture(autouse=True)
def no_silent_broadcasting():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    yield
    jax.clear_caches()
