"""The class of warning by which users can filter all warnings about a derivative."""

import itertools
import os
import traceback
import warnings

_THIS_PACKAGE = os.path.dirname(__file__) + os.sep


class DerivativeWarning(UserWarning):
    """A derivative may be wrong, or is not finite. The message names the cause and the cure.

    `greeks` and `expectation` issue it, where they can at the line of yours that it is about.
    `warnings.simplefilter("error", sj.DerivativeWarning)` makes it an exception, which suits tests
    and production runs. Use "ignore" once `check` has confirmed that the cause is harmless.
    """


def warn_at(line: str, message: str) -> None:
    """Issue a `DerivativeWarning` from a line that is given as "file:number"."""
    file, _, number = line.rpartition(":")
    warnings.warn_explicit(message, DerivativeWarning, file, int(number) if file else 0)


def warn(message: str) -> None:
    """Issue a `DerivativeWarning` from the line that has called this package."""
    files = (frame.filename for frame in reversed(traceback.extract_stack()))
    own = itertools.takewhile(lambda file: file.startswith(_THIS_PACKAGE), files)
    warnings.warn(message, DerivativeWarning, stacklevel=1 + len(list(own)))
