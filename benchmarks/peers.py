"""Other libraries' step functions, where they are installed."""

import importlib
import importlib.util
from collections.abc import Callable

from jax import Array


def softjax_step(**arguments: Array | float) -> Callable[[Array], Array] | None:
    """SoftJAX's straight-through Heaviside function. The package needs Python 3.12."""
    if importlib.util.find_spec("softjax") is None:
        return None
    softjax = importlib.import_module("softjax")
    return lambda x: softjax.heaviside_st(x, **arguments)
