"""Writes api.md from the docstrings. Run: python docs/make_reference.py"""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import stochad_jax
from stochad_jax import finance, plot, study

PAGE = Path(__file__).with_name("api.md")
MODULES = {"sj": stochad_jax, "finance": finance, "study": study, "plot": plot}
WITH_RESULT_TYPE = (stochad_jax.greeks, stochad_jax.check, stochad_jax.diagnose)
INTRODUCTION = """# API reference

`python docs/make_reference.py` writes this page from the docstrings. The examples assume:

```python
import jax
import jax.numpy as jnp

import stochad_jax as sj
from stochad_jax import finance, plot, study
```"""


def signature(thing: object) -> str:
    """The parameters and their defaults, as the source spells them."""
    node = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    if isinstance(node, ast.FunctionDef):
        for argument in node.args.args + node.args.kwonlyargs:
            argument.annotation = None
        return ast.unparse(node.args).removeprefix("self").removeprefix(", ")
    fields = [field for field in node.body if isinstance(field, ast.AnnAssign)]
    defaults = [
        f"={ast.unparse(f.value)}" if isinstance(f.value, ast.Constant) else "" for f in fields
    ]
    return ", ".join(f.target.id + default for f, default in zip(fields, defaults, strict=True))


def markdown(thing: object) -> str:
    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).rstrip()
        if title == "Example":
            return f"```pycon\n{body}\n```\n"
        return re.sub(r"^(\w+): ", r"- `\1`: ", body, flags=re.M).replace("\n    ", "\n  ") + "\n"

    pattern = r"^(Args|Attributes|Returns|Example|Reference):\n((?:    .*\n)+)"
    text = re.sub(pattern, section, inspect.getdoc(thing) + "\n", flags=re.M).strip()
    members = vars(thing).items() if inspect.isclass(thing) else ()
    for name, member in members:
        if not name.startswith("_") and isinstance(member, property) and member.__doc__:
            text += f"\n\n`.{name}`: {inspect.getdoc(member)}"
        elif not name.startswith("_") and inspect.isfunction(member) and member.__doc__:
            text += f"\n\n`.{name}({signature(member)})`: {inspect.getdoc(member)}"
    return text


def reference() -> str:
    parts = [INTRODUCTION]
    for alias, module in MODULES.items():
        parts += [f"## `{module.__name__}`", markdown(module)]
        for name in module.__all__:
            thing = getattr(module, name)
            parts += [f"### `{alias}.{name}`", f"`{name}({signature(thing)})`", markdown(thing)]
            if thing in WITH_RESULT_TYPE:
                parts.append(markdown(inspect.signature(thing).return_annotation))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
