"""What to tell the user about each kind of jump that cannot be measured, and its cure."""

from stochad_jax._expectation.program.graph.nodes import Origin, Problem
from stochad_jax._expectation.program.reading.primitives import (
    FACTORING,
    JUMPING,
    OPAQUE,
    is_listed,
)

_UNLESS_HARMLESS = "If it cannot make the payoff jump, wrap that input in lax.stop_gradient."
_SILENCE = "If the payoff cannot jump there, the gradient is right; sj.check can confirm it."
_NO_POISSON = (
    "With sj.differentiable, or a key for each path, a Poisson rate has a derivative. Otherwise "
    "compare one uniform with the distribution function at each value."
)


def unmeasurable(name: str, outputs: slice = slice(None)) -> Problem:
    """The problem with an operation that certainly jumps."""
    cure = _NO_POISSON if "poisson" in name else "Write it with comparisons, floor or argsort."
    text = f"cannot measure the jumps of `{name}` at {{}}, whose input depends on the parameters"
    return Problem(text, f"{cure} {_UNLESS_HARMLESS}", outputs=outputs)


def problem_about(name: str) -> Problem | None:
    """The problem with an operation whose input depends on both the parameters and the path."""
    if name in JUMPING:
        return unmeasurable(name, JUMPING[name])
    if name in FACTORING:
        text = f"misses any jump in the signs or order of the factors of `{name}` at {{}}"
        cure = f"jnp.linalg.cholesky and jnp.linalg.solve are continuous. {_SILENCE}"
        return Problem(text, cure, fatal=False, outputs=FACTORING[name], is_guess=True)
    if name in OPAQUE or not is_listed(name):
        text = f"cannot see inside `{name}` at {{}}, and misses any jump that it has"
        return Problem(
            text, f"Write any such jump with jax.numpy. {_SILENCE}", fatal=False, is_guess=True
        )
    return None


def bare_loop(origin: Origin) -> Problem:
    """The problem with a comparison in a `while_loop` that has no derivative rule of its own."""
    return Problem(
        "cannot measure the jumps of `while` at {}, a loop of unknown length that compares values "
        "which depend on the parameters",
        f"{_NO_POISSON} {_UNLESS_HARMLESS}"
        if origin.in_sampler
        else "Use lax.scan, or lax.fori_loop with fixed bounds, and keep a flag for finished "
        f"paths. {_UNLESS_HARMLESS}",
    )


IN_SOLVER = Problem(
    "misses any jump of the comparison at {}, which runs inside a solver or another operation with "
    "a derivative rule of its own",
    "Save the path and compare it afterwards, or take the steps in a plain lax.scan. If the "
    "comparison only steers the solver, as a test of convergence does, wrap its inputs in "
    f"lax.stop_gradient. {_SILENCE}",
    fatal=False,
)
LOW_PRECISION = Problem(
    "cannot measure the jumps of the comparison at {}, whose input has been rounded to fewer than "
    "32 bits and so moves in steps",
    "Compute the compared values in float32 throughout.",
)
MANY_FIXED = Problem(
    "misses the jumps of the comparison at {}, whose many entries are the same on every path",
    "If they are random numbers, pass them in `noise` or draw them from the path's own key.",
    fatal=False,
)
REFERENCE = Problem(
    "cannot replay the mutable reference at {}",
    "Keep the value in an array, and update it with x.at[...].set(...).",
    only_in_replays=True,
    is_guess=True,
)
BATCHED_KEYS = Problem(
    "cannot replay the draw at {}, because with an 'rbg' key it depends on the other paths",
    "Use JAX's default keys, or draw the numbers first and pass them as `noise`.",
    only_in_replays=True,
)
IMPURE_CALLBACK = Problem(
    "would have to call the io_callback at {} with outcomes that never happened",
    "Use jax.pure_callback for a function without effects, or jax.debug.callback to log.",
    only_in_replays=True,
)
# With the next two the gradient is NaN if paths lie on both sides, and `greeks` gives the message.
NAN_REPLACED = Problem(
    "cannot measure the jump of the test for NaN or infinity at {}, if it holds on some paths only",
    "Compare the argument instead, such as x > 0 for isfinite(log(x)), or keep it in its domain, "
    "as in sqrt(maximum(x, 0)).",
    fatal=False,
)
UNBOUNDED = Problem(
    "cannot measure the jump of the comparison at {}, on whose boundary the payoff is infinite",
    "Keep the branch away from its pole, as in log(maximum(x, 0.01)).",
    fatal=False,
)
STOPPED = Problem(
    "takes second derivatives by moving the parameters, which also moves the value that "
    "lax.stop_gradient holds at {}",
    "If it should stay fixed, compute it outside the payoff and pass it in.",
    fatal=False,
)
NOT_REPRODUCED = Problem(
    "gives a gradient of NaN, because a path came out differently when it was run again, perhaps "
    "through the call at {}",
    "Draw all random numbers from `noise`.",
    fatal=False,
)
