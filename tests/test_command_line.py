import json
import subprocess
import sys

import pytest

import stochad_jax as sj
from stochad_jax.__main__ import main
from tests.support import DELTA, ROOT


def test_the_main_job_prints_every_method_beside_the_exact_delta(capsys):
    assert main(["--paths", "2e4", "--experiments", "30"]) == 0
    assert "0.7361" in capsys.readouterr().out
    assert main(["--paths", "20000", "--experiments", "30", "--seed", "1", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["exact"] == pytest.approx(DELTA)
    assert report["methods"].pop("plain jax.grad")["delta"] == 0
    assert report["methods"].pop('line (law="normal")')["delta"] == pytest.approx(DELTA, rel=1e-5)
    assert len(report["methods"]) == 8
    for row in report["methods"].values():
        assert abs(row["bias"]) < 4 * row["deviation"] / 30**0.5


@pytest.mark.slow
def test_zero_maturity_and_one_experiment_give_valid_json(capsys):
    main(["--maturity", "0", "--spot", "1.05", "--paths", "10", "--experiments", "1", "--json"])
    for row in json.loads(capsys.readouterr().out)["methods"].values():
        assert row == {"delta": 0, "bias": 0, "deviation": None}


@pytest.mark.slow
def test_the_tables_stand_beside_the_published_figures(capsys):
    main(["tables", "--paths", "2000", "--experiments", "2"])
    output = capsys.readouterr().out
    assert all(f"Table {k}" in output for k in range(1, 5))
    assert "-0.0006" in output


@pytest.mark.parametrize(
    "flags",
    [
        "--spot -1",
        "--volatility nan",
        "--paths 1",
        "--paths 2.5",
        "--paths inf",
        "--seed x",
        "--bogus",
        "tables --strike 2",
    ],
)
def test_a_bad_flag_gets_one_line(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(flags.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert next(word for word in flags.split() if word.startswith("--")) in line


@pytest.mark.parametrize(("flag", "text"), [("--version", sj.__version__), ("--help", "is 5%")])
def test_it_says_what_it_is(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert text in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_a_reader_that_leaves_early_ends_it_quietly():
    command = [sys.executable, "-m", "stochad_jax", "--paths", "10", "--experiments", "1"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdout=pipe, stderr=pipe) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0
