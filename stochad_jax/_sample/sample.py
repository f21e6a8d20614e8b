"""One trigger's paths, with statistics that are pooled wherever those paths live."""

from collections.abc import Hashable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax


@dataclass(frozen=True, eq=False)
class Sample:
    """The paths of one trigger, as an `Estimator` sees them.

    Take every statistic through the methods of this class. They pool over `vmap` axes, devices
    and hosts, so one sample gives one answer however it is laid out.

    Attributes:
        x: The trigger on the paths held here: a vector, in float32 or wider.
        axis_name: The `vmap` or `shard_map` axis that holds the other paths, if any.
        batches: How many independent samples like this one will be averaged. Averaging removes
            noise and keeps bias, so an estimator should smooth less when this is large.
    """

    x: Array
    axis_name: Hashable | None = None
    batches: int = 1

    @property
    def size(self) -> int:
        """The number of paths in the whole sample."""
        return self.x.size * (1 if self.axis_name is None else lax.axis_size(self.axis_name))

    def pool(self, partial_sums: Array) -> Array:
        """Add sums over the paths held here to the same sums from everywhere else."""
        return partial_sums if self.axis_name is None else lax.psum(partial_sums, self.axis_name)

    def sum(self, values: Array) -> Array:
        """Sum over all paths, which lie along the last axis of `values`."""
        return self.pool(jnp.sum(values, axis=-1))

    def max(self, values: Array) -> Array:
        """The largest of `values` over all paths, which lie along the last axis."""
        largest = jnp.max(values, axis=-1)
        return largest if self.axis_name is None else lax.pmax(largest, self.axis_name)

    def std(self) -> Array:
        """The standard deviation of the trigger. It skips ±inf, and is NaN if any path is."""
        kept = ~jnp.isinf(self.x)
        count = jnp.maximum(self.sum(kept.astype(self.x.dtype)), 1)
        # Dividing by the largest value keeps squares in range, and makes equal paths exactly 1.
        unit = largest_magnitude(self, self.x)
        scaled = jnp.where(jnp.abs(self.x) == unit, jnp.sign(self.x), self.x / unit)
        offset = self.max(jnp.where(kept, scaled, -1))
        shifted = jnp.where(kept, scaled - offset, 0)
        centred = jnp.where(kept, shifted - self.sum(shifted) / count, 0)
        return unit * jnp.sqrt(self.sum(centred**2) / count)


def for_binning(sample: Sample, adjoint: Array | None, bins: int) -> tuple[Sample, Array | None]:
    """The sample and its adjoint, gathered in one place if that is less work than pooling bins.

    Under a vmap over paths, each single path would otherwise fill a histogram of its own.
    """
    if sample.axis_name is None or sample.x.size >= bins:
        return sample, adjoint
    x, adjoint = jax.tree.map(
        lambda values: lax.all_gather(values, sample.axis_name).ravel(), (sample.x, adjoint)
    )
    return Sample(x, None, sample.batches), adjoint


def largest_magnitude(sample: Sample, values: Array) -> Array:
    """The largest finite |value| over all paths, or 1 if that would be 0."""
    size = jnp.abs(values)
    largest = sample.max(jnp.where(size < jnp.inf, size, 0))
    return jnp.where(largest > 0, largest, 1)
