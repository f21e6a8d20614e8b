"""The numbers behind a report, and their sums over trades."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochad_jax._reports import widths
from stochad_jax._reports.batches import mean_and_error
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.kinds import in_order
from stochad_jax._reports.widths import Estimates


class Figures(NamedTuple):
    """The values, gradients and perhaps Hessians, each by (output, parameters)."""

    by_order: Sequence[Estimates]
    by_width: Sequence[np.ndarray]  # What they were chosen from, with (batch, width) in front.
    uses_sobol: bool
    has_law: bool

    @classmethod
    def chosen(cls, by_width: Sequence[np.ndarray], uses_sobol: bool, has_law: bool) -> "Figures":
        by_order = [widths.choose(x, k, uses_sobol, has_law) for k, x in enumerate(by_width)]
        return cls(by_order, by_width, uses_sobol, has_law)

    @classmethod
    def joined(cls, kinds: Sequence[Inputs], parts: Sequence["Figures"]) -> "Figures":
        """The figures of a whole book, from those of each kind of trade."""
        by_order, by_width, uses_sobol, has_law = zip(*parts, strict=True)
        estimates = []
        for of_kinds in zip(*by_order, strict=True):
            fields = zip(zip(*of_kinds, strict=True), (0, 0, 1, 0), strict=True)
            estimates.append(Estimates._make(in_order(kinds, *field) for field in fields))
        joined = [in_order(kinds, of_kinds, 2) for of_kinds in zip(*by_width, strict=True)]
        return cls(estimates, joined, any(uses_sobol), any(has_law))

    def replaced(self, by_order: Sequence[Estimates]) -> "Figures":
        """With these figures, of which those from bumps are the same on all widths."""
        pairs = zip(by_order, self.by_width, strict=True)
        by_width = [np.where(own.is_bumped, own.by_batch[:, None], old) for own, old in pairs]
        return self._replace(by_order=by_order, by_width=by_width)

    @np.errstate(invalid="ignore")
    def summed(self, groups: Sequence[Sequence[int]]) -> "Figures":
        """The sum of each group of trades. Every trade is in one group.

        Each trade has had its own windows, whose small biases may add up to more than the noise of
        the sum. So the sum is held against the estimate that it would have got as a single figure.
        """

        def total(array: np.ndarray, axis: int) -> np.ndarray:
            by_trade = np.stack(np.split(array, sum(map(len, groups)), axis))
            return np.concatenate([by_trade[list(group)].sum(axis=0) for group in groups], axis)

        by_width = [total(array, 2) for array in self.by_width]
        as_one, sums = self.chosen(by_width, self.uses_sobol, self.has_law), []
        for own, single in zip(self.by_order, as_one.by_order, strict=True):
            mean, noise = mean_and_error(by_batch := total(own.by_batch, 1))
            gap, by_chance = mean_and_error(by_batch - single.by_batch)
            bias = single.bias + np.sqrt(np.fmax(gap**2 - by_chance**2, 0))
            bias += total(np.where(own.is_bumped, own.bias, 0), 0)
            sums.append(
                Estimates(mean, np.hypot(noise, bias), by_batch, total(own.is_bumped, 0) > 0)
            )
        return as_one._replace(by_order=sums)
