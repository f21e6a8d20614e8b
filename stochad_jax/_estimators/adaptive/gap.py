"""δ of the gap between the two largest of several values.

A third value can come between the two, and the wider the gap the likelier that is. So the gap's
density has a peak with a corner at 0, which a fit across 0 would round off. Seen as a function of
|gap| it is smooth, so the weights here read off a line that is fitted to one side.
"""

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._estimators.adaptive import narrowing
from stochad_jax._estimators.adaptive.density_window import choose_density
from stochad_jax._estimators.adaptive.fine_histogram import fine
from stochad_jax._estimators.adaptive.fit import at_least_resolved
from stochad_jax._estimators.adaptive.histogram import histogram
from stochad_jax._estimators.adaptive.local_density import fit_windows
from stochad_jax._estimators.adaptive.outline import outline
from stochad_jax._sample.sample import Sample

# The window reaches this many spreads, which biases an exponential density by about 0.3%, and at
# most this many of the windows over which a density fit holds.
GAP_WIDTH, GAP_REACH = 0.25, 3.0


def gap_weights(sample: Sample) -> Array:
    """W, such that mean(G·W) estimates E[G·δ(X)] where G and the density are smooth in |X|."""
    fine_histogram = fine(sample, None)
    with jax.disable_jit():  # As in `fit_sample`.
        binned = histogram(fine_histogram, sample.size)
        shape = outline(binned)
        smooth_over = choose_density(fit_windows(binned.counts, shape), 1).smooth_over
        reach = jnp.minimum(GAP_WIDTH * shape.spread, GAP_REACH * smooth_over)
        reach = at_least_resolved(reach * narrowing.for_sample(sample), binned, shape) * binned.unit
    u = jnp.abs(sample.x) / reach
    # Over 0 < u < 1 this has the integral 1/2, and 0 when multiplied by u.
    return jnp.where(jnp.abs(sample.x) >= reach, 0, 3 * (1 - u) * (1 - 2 * u) / reach)
