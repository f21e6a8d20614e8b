"""The command line: the digital's delta by every method, or the paper's tables."""

import argparse
import dataclasses
import functools
import json
import math
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from tqdm import tqdm

from stochad_jax import study


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _number(kind: type, wanted: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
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
    kinds = (positive, positive, real, not_negative, not_negative)
    for field, kind in zip(dataclasses.fields(study.Digital), kinds, strict=True):
        parser.add_argument(f"--{field.name}", type=kind, help=f"default: {field.default}")
    for flag, least, default in [
        ("--paths", 2, "200000"),
        ("--experiments", 1, "100, or 10000 for the tables"),
        ("--seed", 0, "0"),
    ]:
        wanted = f"a whole number from {least} to {2**31 - 1}"
        whole = _number(int, wanted, range(least, 2**31).__contains__)
        parser.add_argument(flag, type=whole, help=f"default: {default}")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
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
