"""The command line: the digital's delta by every method, or the paper's tables."""

import argparse
import dataclasses
import functools
import json
import math
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from tqdm import tqdm

from stochad_jax import __version__, study


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _whole(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _number(
    kind: Callable[[str], float], wanted: str, holds: Callable[[float], bool]
) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (abs(value) < math.inf and holds(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return parse


def _parser() -> _Parser:
    parser = _Parser(
        prog="stochad-jax",
        description="Estimate the delta of a Black-Scholes digital by every method.",
    )
    parser.add_argument(
        "command",
        nargs="?",
        choices=["tables"],
        help="instead reproduce Tables 1 to 4 of Fries' paper, which takes some minutes",
    )
    positive = _number(float, "a positive number", lambda value: value > 0)
    not_negative = _number(float, "a number, 0 or more", lambda value: value >= 0)
    real = _number(float, "a number", lambda _: True)
    meanings = [
        (positive, "today's price of the underlying"),
        (positive, "the digital pays 1 if the final price is above this"),
        (real, "the interest rate, continuously compounded: 0.05 is 5%%"),
        (not_negative, "the yearly volatility: 0.5 is 50%%"),
        (not_negative, "the time to expiry, in years"),
    ]
    for field, (kind, meaning) in zip(dataclasses.fields(study.Digital), meanings, strict=True):
        parser.add_argument(
            f"--{field.name}", type=kind, help=f"{meaning} (default: {field.default})"
        )
    for flag, least, meaning in [
        ("--paths", 2, "the paths in each experiment, such as 100000 or 1e5 (default: 200000)"),
        (
            "--experiments",
            1,
            "how often each method runs on new paths, to measure its bias and noise (default: 100, "
            "or 10000 for the tables)",
        ),
        ("--seed", 0, "the same seed gives the same random numbers (default: 0)"),
    ]:
        wanted = f"a whole number from {least} to {2**31 - 1}"
        whole = _number(_whole, wanted, range(least, 2**31).__contains__)
        parser.add_argument(flag, type=whole, help=meaning)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        status = _run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader has had enough, as `head` may.
        # Python flushes once more as it ends, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status


def _run(arguments: Sequence[str] | None) -> int:
    parser = _parser()
    given = {k: v for k, v in vars(parser.parse_args(arguments)).items() if v is not None}
    tables, as_json = given.pop("command", None), given.pop("json")
    size = {
        "paths": given.pop("paths", 200_000),
        "experiments": given.pop("experiments", 10_000 if tables else 100),
        "seed": given.pop("seed", 0),
    }
    if tables and given:
        parser.error(f"the tables are for the paper's digital, so leave out --{next(iter(given))}")

    digital = study.Digital(**given)
    progress = functools.partial(
        tqdm, unit="experiment", leave=False, disable=False if tables else None
    )
    if tables:
        results = study.paper_tables(**size, progress=progress)
    else:
        results = [study.compare(digital, **size, progress=progress)]
    if not np.isfinite([results[0].exact, *(d.mean() for d in results[0].deltas.values())]).all():
        parser.error("these inputs overflow or underflow the floats; bring them nearer to 1")

    if not as_json:
        print(*results, sep="\n\n")
        return 0
    report = {**dataclasses.asdict(digital), **size, "exact": results[0].exact}
    if tables:
        report["tables"] = [{"title": r.title, "methods": r.summary()} for r in results]
    else:
        report["methods"] = results[0].summary()
    print(json.dumps(report, indent=2))
    return 0


if __name__ == "__main__":
    sys.exit(main())
