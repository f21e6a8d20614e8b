"""Showing the host what the derivatives of a price rest on, so that a report can judge that.

While `inspecting` is set, a backward pass estimates nothing. It only sends its triggers, or the
moments of its noise. That takes a callback, and so is a small program apart from the gradient.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# It is read when a backward rule runs, so that a price need not be traced again. Besides True,
# it may be "edges" or "nothing". A mean then sends nothing, and passes back that as its gradient.
inspecting: Any = jax.make_user_context(default_value=False)


class Topic(NamedTuple):
    """What some arrays are. Triggers have their paths last."""

    kind: Literal["triggers", "moments"]
    paths: int
    source_line: str = ""  # The user's, where it is known.


Reader = Callable[[Topic, Hashable, Any], None]
_readers: list[Reader] = []
_one_at_a_time = threading.Lock()


def send(topic: Topic, arrays: Any) -> None:
    """Hand arrays to the reader. Under a vmap they arrive together, along new first axes."""
    deliver = functools.partial(_deliver, topic, object())

    @jax.custom_batching.custom_vmap
    def stacked(arrays: Any) -> None:
        jax.debug.callback(deliver, arrays)

    @stacked.def_vmap
    def _(size: int, is_mapped: Any, arrays: Any) -> tuple[None, None]:
        def mapped(x: jax.Array, flag: bool) -> jax.Array:
            return x if flag else jnp.broadcast_to(x, (size, *x.shape))

        return stacked(jax.tree.map(mapped, arrays, is_mapped[0])), None

    stacked(arrays)


def read_while(run: Callable[[], object], reader: Reader) -> None:
    """Run a program, and give the reader each topic, its place in the program, and its arrays."""
    with _one_at_a_time:
        _readers[:] = [reader]
        try:
            jax.block_until_ready(run())
            jax.effects_barrier()
        finally:
            _readers.clear()


def _deliver(topic: Topic, place: Hashable, arrays: Any) -> None:
    for reader in _readers:
        reader(topic, place, jax.tree.map(np.asarray, arrays))
