"""Saying why a derivative disagrees with its bumps, as far as the price's code shows that."""

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports import trouble
from stochad_jax._reports.table import listed

# What to look for if no comparison is missed. The first two apply to a price with operators.
_NOT_LINEAR = (
    "Look first for a payoff that is not linear in an indicator, such as indicator(x)**3, a "
    "maximum of it, or two indicators of one trigger multiplied. sj.expectation has no such limit. "
    "Then look at the triggers with sj.diagnose."
)
_SECOND_ORDER = (
    "Look first for two jumps or kinks that multiply each other at nearly the same place. "
    "sj.expectation has no such limit."
)
_BEYOND_COMPARISONS = (
    "There may be a jump with no comparison, such as x / abs(x) or arctan(1 / x), or a custom "
    "derivative rule or a lax.stop_gradient that changes the derivative. The price itself may also "
    "have a kink or a jump, as when two levels are equal or a barrier lies at the spot."
)


def likely_cause(found: Survey, order: int, tool: str) -> str:
    """Why derivatives of this order may differ from bumps, in the words of the tool named."""
    places = listed([source_line for source_line, _ in found.jumps])
    if places and found.uses_expectation:
        return (
            "The likely cause is a comparison or rounding outside the payoff, whose jump jax.grad "
            f"misses: {places}. Move it into the function whose mean is taken."
        )
    if places:
        cures = "".join(f"{cure} " for cure in dict.fromkeys(c for _, c in found.jumps if c))
        return (
            "The likely cause is a plain comparison or rounding, whose jump jax.grad misses: "
            f"{places}. {cures}Decorate the pricer with sj.differentiable. If that cannot take it "
            "apart, write sj.indicator(S - K) for S > K."
        )
    if order == 2 and found.kinks:
        return (
            f"The likely cause is a plain kink, whose second derivative JAX takes for 0: "
            f"{listed(found.kinks)}. {trouble.KINK_CURE}"
        )
    if found.problems:
        return f"The likely cause is that {found.problems[0]}"
    unknown = f"{tool} does not know the cause, since it finds no missed comparison."
    if found.uses_operators and not found.uses_expectation:
        return f"{unknown} {_NOT_LINEAR if order == 1 else _SECOND_ORDER} {_BEYOND_COMPARISONS}"
    return f"{unknown} {_BEYOND_COMPARISONS}"
