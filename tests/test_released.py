"""Calls that worked with the last release still do. `released.json` marks keyword-only with *."""

import inspect
import json
import pkgutil

import pytest

from tests.support import ROOT

RELEASED = json.loads((ROOT / "tests" / "released.json").read_text("utf-8"))


def spelt(parameter):
    star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return star + parameter.name + default


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_still_holds(name):
    now = [spelt(p) for p in inspect.signature(pkgutil.resolve_name(name)).parameters.values()]
    positional = [parameter for parameter in RELEASED[name] if parameter[0] != "*"]
    assert now[: len(positional)] == positional
    assert set(RELEASED[name]) <= set(now)
    assert all("=" in parameter for parameter in set(now) - set(RELEASED[name]))
