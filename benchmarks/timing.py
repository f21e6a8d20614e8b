"""Timing functions side by side, and printing results."""

import functools
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax


def race(*functions: Callable[[], object], seconds: float = 4.0) -> list[float]:
    """Each function's median time in seconds. They take turns, so they share any disturbance."""
    times: list[list[float]] = [[] for _ in functions]
    for function in functions:
        jax.block_until_ready(function())
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(times[0]) < 3:
        for function, record in zip(functions, times, strict=True):
            turn_ends = time.perf_counter() + 0.05
            while True:
                start = time.perf_counter()
                jax.block_until_ready(function())
                record.append(time.perf_counter() - start)
                if time.perf_counter() > turn_ends:
                    break
    return [statistics.median(record) for record in times]


def in_turn(function: Callable) -> Callable:
    """`jax.vmap`, as a loop. Bumps get whichever of the two is faster."""
    return functools.partial(jax.lax.map, function)


def listed(figures: Iterable[float], form: str = ".2f") -> str:
    return ", ".join(format(figure, form) for figure in figures)


def print_setting() -> None:
    print(
        f"JAX {jax.__version__} on {jax.default_backend()}, Python {platform.python_version()}, "
        f"{os.cpu_count()} cores"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def print_chosen(tables: Mapping[str, tuple[Sequence[str], Callable[[], Iterable]]]) -> None:
    """Print the tables that the command line names, or else all. Each is a header and its rows."""
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"Unknown table {unknown.pop()!r}. Choose from: {', '.join(tables)}.")
    print_setting()
    for header, rows in map(tables.__getitem__, sys.argv[1:] or tables):
        print_table(header, rows())
