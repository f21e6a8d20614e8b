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
# Each title with its names. A name with no prefix is the type that the function before it returns.
GROUPS = {
    "Unchanged pricers and payoffs": "sj.differentiable sj.expectation sj.explain Explanation",
    "Risk reports and checks": "sj.greeks Greeks sj.check Check sj.diagnose Diagnosis "
    "sj.DerivativeWarning",
    "Jumps": "sj.indicator sj.where sj.first_hit sj.dirac",
    "Kinks, extremes and quantiles": "sj.maximum sj.minimum sj.relu sj.abs sj.max sj.min "
    "sj.quantile",
    "Paths": "sj.sobol_normal finance.black_scholes_paths",
    "Contracts": "finance.vanilla finance.cash_digital finance.asset_digital "
    "finance.barrier_option finance.range_accrual finance.autocallable",
    "Closed forms and other methods": "finance.vanilla_price finance.cash_digital_price "
    "finance.asset_digital_price finance.central_difference finance.likelihood_ratio_delta",
    "Estimators": "sj.options sj.Adaptive sj.Regression sj.DiscreteDelta sj.Constant sj.Estimator "
    "sj.Sample",
    "Pictures": "plot.ladder plot.diagnosis plot.density_regression plot.delta_against_width "
    "plot.delta_distributions",
    "The paper's experiments": "study.compare study.paper_tables study.width_sweep study.Digital "
    "study.Comparison",
}
OVERVIEWS = {"Contracts": finance._payoffs, "Pictures": plot, "The paper's experiments": study}
INTRODUCTION = """# API reference

`python docs/make_reference.py` writes this page from the docstrings. [Getting
started](getting-started.md#terms) defines the terms, and [the page on operators](operators.md)
the adjoint. A trigger's *spread* is its standard deviation without outliers. `sj.__version__`
holds the version. The examples assume:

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
    listed = {name for names in GROUPS.values() for name in names.split()}
    public = {f"{alias}.{name}" for alias, module in MODULES.items() for name in module.__all__}
    if missing := public - listed:
        raise ValueError(f"Add {sorted(missing)} to GROUPS in docs/make_reference.py.")

    parts, thing = [INTRODUCTION], None
    for title, names in GROUPS.items():
        parts += [f"## {title}", *([markdown(OVERVIEWS[title])] if title in OVERVIEWS else [])]
        for name in names.split():
            alias, _, own = name.rpartition(".")
            if alias:
                thing = getattr(MODULES[alias], own)
                parts += [f"### `{name}`", f"`{own}({signature(thing)})`", markdown(thing)]
            else:
                parts += [f"### `{name}`", markdown(inspect.signature(thing).return_annotation)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
