"""What a mean sends to a report that inspects it: its triggers, and the moments of its noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.gradient import Gradient
from stochad_jax._expectation.noise import false_laws
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import by_site, over_paths
from stochad_jax._expectation.subsets import split
from stochad_jax._expectation.windows.edges import jumps_at_edges
from stochad_jax._expectation.windows.sites import is_level
from stochad_jax._operators.inspection import Topic, inspecting, send


def inspected(gradient: Gradient, inputs: list[Array], output_weights: list[Array]) -> list[Any]:
    """What stands in for the gradient while `inspecting` is set."""
    moving = split(inputs, gradient.varies)[0]
    if inspecting.value == "edges":
        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            return jumps_at_edges(
                gradient.stages, gradient.shared, inputs, gradient.varies, output_weights
            )
    if inspecting.value == "nothing":
        return jax.tree.map(jnp.zeros_like, moving)
    _send_evidence(gradient, inputs)
    return jax.tree.map(jnp.ones_like, moving)


def _send_evidence(gradient: Gradient, inputs: list[Array]) -> None:
    """Send the moments if there is a law, and the triggers of the levels that need windows."""
    inputs = lax.stop_gradient(inputs)
    shared, noise = inputs[: gradient.shared], inputs[gradient.shared :]
    topic, groups = functools.partial(Topic, paths=len(noise[0])), gradient.stages.decisions.groups
    is_sent = [gradient.rule.settings.tries_widths and is_level(kinds[0]) for kinds, _ in groups]
    if gradient.line:
        send(topic("moments"), false_laws.evidence_of(gradient.laws, noise))
        is_sent = [a and bool(b) for a, b in zip(is_sent, gradient.out_of_reach, strict=True)]
    if not any(is_sent):
        return

    def watch(shared: list[Array], noise: list[Array]) -> tuple[tuple, list[Array], tuple]:
        return (), gradient.stages.run(shared, noise, Run("watch"))[0][1], ()

    with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
        by_group = over_paths(watch, shared, noise)[1]
    by_line: dict[str, list[Array]] = {}
    for (kinds, _), triggers, flag in zip(groups, by_group, is_sent, strict=True):
        by_line.setdefault(kinds[0].source_line, []).extend([triggers] * flag)
    for line, triggers in by_line.items():
        if triggers:
            send(topic("triggers", source_line=line), by_site(triggers))
