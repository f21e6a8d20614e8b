"""Runs the whole test suite on a GPU, and then times gradients there beside their bumps.

Run: python benchmarks/gpu.py [--no-tests] [--platform cuda] [--paths 1000000]

It prints the table for docs/devices.md. `--platform cpu` rehearses it on a machine with no GPU.
"""

import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import line_payoffs
import numpy as np
from headline import Contest
from timing import in_turn, print_setting, print_table, race

import stochad_jax as sj

SEEDS = 16
CASES = {
    **{name: line_payoffs.CONTRACTS[name] for name in ("up-out-25", "up-out-125", "autocallable")},
    **{name: line_payoffs.OTHERS[name] for name in ("Heston barrier", "range accrual")},
}


def run_tests(platform: str) -> int:
    """With XLA's usual optimisation, and sums that repeat exactly, which some tests expect."""
    settings = {"JAX_PLATFORMS": f"{platform},cpu", "XLA_FLAGS": "--xla_gpu_deterministic_ops=true"}
    command = [sys.executable, "-m", "pytest", "-m", "", "-n", str(min(os.cpu_count() or 1, 8))]
    return subprocess.run(
        command, cwd=Path(__file__).parents[1], env=os.environ | settings
    ).returncode


def rows(paths: int) -> Iterator[list[str]]:
    """Each cell has the time for delta and vega on given draws, and the RMSE of vega."""
    for name, case in CASES.items():
        draw = functools.partial(jax.random.normal, shape=(paths, *case.shape))
        methods = [jax.grad(sj.expectation(case.payoff, law=law)) for law in ("normal", None)]
        methods += [functools.partial(Contest.of(case).differences, x) for x in (jax.vmap, in_turn)]
        firsts = case.params, case.params, 1.0, 1.0  # The parameters, or the size of a bump.
        runs = [functools.partial(jax.jit(f), x) for f, x in zip(methods, firsts, strict=True)]
        keys, exact = jax.random.split(jax.random.key(0), SEEDS), case.exact()[1]
        vegas = np.array([[run(z)[1] for run in runs[:3]] for z in map(draw, keys)])
        errors = np.sqrt(np.mean((vegas / exact - 1) ** 2, axis=0))
        z = draw(keys[0])
        line, windows, *bumped = race(*(functools.partial(run, z) for run in runs), seconds=2)
        cells = zip((line, windows, min(bumped)), errors, strict=True)
        yield [name, *(f"{1e3 * time:,.1f} ms, {error:.3%}" for time, error in cells)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-tests", action="store_true")
    parser.add_argument("--platform", default="cuda")
    parser.add_argument("--paths", type=int, default=1_000_000)
    arguments = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The tests need the card too.
    try:
        device = jax.devices(arguments.platform)[0]
    except RuntimeError:
        sys.exit(f'JAX finds no {arguments.platform} device. Run: pip install "jax[cuda13]"')
    failed = 0 if arguments.no_tests else run_tests(arguments.platform)
    print_setting()
    tests = "were not run" if arguments.no_tests else "failed" if failed else "passed"
    print(f"On {device.device_kind} the tests {tests}. Each cell is a time, and the error of vega.")
    with jax.default_device(device):
        header = [f"{arguments.paths:,} paths", "with a law", "without", "bumps of 1 point"]
        print_table(header, rows(arguments.paths))
    return failed


if __name__ == "__main__":
    sys.exit(main())
