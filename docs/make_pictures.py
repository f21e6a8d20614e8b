"""Draws the README's picture. Run: python docs/make_picture.py"""

from pathlib import Path

from matplotlib import pyplot

from stochad_jax import plot, study

if __name__ == "__main__":
    figure, ax = pyplot.subplots(figsize=(7.5, 3.4), layout="constrained")
    methods = ["finite difference", "regression on distribution", "adaptive (default)"]
    plot.delta_distributions(study.compare(experiments=3000), methods, ax=ax)
    ax.set_title("A digital's delta from 200,000 paths, on 3,000 seeds. Plain jax.grad gives 0.")
    ax.set_xlim(0.70, 0.772)
    figure.savefig(Path(__file__).with_name("delta.png"), dpi=110)
