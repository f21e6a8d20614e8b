"""Draws the manual's pictures. Run: python docs/make_pictures.py [delta] [walk] [inventory]

The picture of the rivals comes from benchmarks/headline.py.
"""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot
from matplotlib.figure import Figure

from stochad_jax import plot, study
from stochad_jax._expectation.staircase.walk import Opening, walk
from stochad_jax._expectation.windows.sampled import around
from stochad_jax._expectation.windows.shifts import grid_point_at, shift_at

DOCS = Path(__file__).parent


def delta() -> Figure:
    figure, ax = pyplot.subplots(figsize=(7.5, 3.4), layout="constrained")
    methods = ["finite difference", "regression on distribution", "adaptive (default)"]
    plot.delta_distributions(study.compare(experiments=3000), methods, ax=ax)
    ax.set_title("A digital's delta from 200,000 paths, on 3,000 seeds. Plain jax.grad gives 0.")
    ax.set_xlim(0.70, 0.772)
    return figure


def walk_on_one_path() -> Figure:
    """A note that pays a coupon for each month above 100, and the library's own walk on it."""
    months, reach = np.arange(1, 13), 0.7
    prices = 100 * np.exp(0.05 * np.random.default_rng(3).standard_normal((5000, 12)).cumsum(1))
    units, path = np.median(np.abs(prices - 100), axis=0), prices[4]
    flips, tried = (100 - path) / units, []

    def replay(grid_point: Array, _: Array) -> tuple[Array, Array]:
        tried.append(float(shift_at(grid_point[0])))
        coupons = jnp.sum(shift_at(grid_point)[:, None] > flips[None], axis=1)
        return coupons, coupons

    with jax.disable_jit():
        luck, lengths = jnp.array([0.6]), jnp.array([grid_point_at(reach), 1])
        steps, _ = walk(replay, Opening.empty(luck), *lengths, around(reach), luck, False)
        found = float(shift_at(steps.place[0]))

    figure, axes = pyplot.subplot_mosaic(
        "ab;ac", figsize=(9, 4), height_ratios=[3, 2], layout="constrained"
    )
    left, stairs, halves = axes.values()
    band = 100 + reach * np.outer([-1, 1], units)
    left.fill_between(months, *band, color="0.9", label="range of the shifts")
    left.axhline(100, color="0.4", linewidth=1, label="level")
    left.plot(months, 100 - found * units, "--", color="C1", label="level at the step found")
    left.plot(months, path, "o-", label="one path")
    left.set(xlabel="month", ylabel="price", title="A coupon for each month above the level")
    left.legend(fontsize="small")

    shifts = np.linspace(-reach, reach, 2000)
    stairs.plot(shifts, np.sum(shifts[:, None] > flips[None], axis=1))
    stairs.set(ylabel="coupons", title="Its staircase, and one walk")
    stairs.tick_params(labelbottom=False)
    for count in range(2, len(tried) + 1):
        low = max(d for d in tried[:count] if d < found)
        high = min(d for d in tried[:count] if d > found)
        halves.plot([low, high], [count - 2] * 2, "|-", color="0.2")
    halves.set(xlabel="shift d", ylabel="halvings", ylim=(len(tried) - 1, -1))
    halves.sharex(stairs)
    for ax in (stairs, halves):
        ax.axvline(found, color="C1", linestyle="--", linewidth=1)
    return figure


def inventory() -> Figure:
    """The figure that the recipe draws."""
    page, names = (DOCS / "recipes" / "inventory.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    return names["figure"]


PICTURES = {
    "delta": (delta, "delta.png"),
    "walk": (walk_on_one_path, "walk.png"),
    "inventory": (inventory, "recipes/inventory.png"),
}

if __name__ == "__main__":
    for draw, file in map(PICTURES.__getitem__, sys.argv[1:] or PICTURES):
        draw().savefig(DOCS / file, dpi=110)
