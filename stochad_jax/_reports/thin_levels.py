"""Warning of the levels that too few paths of a batch lie beyond, for windows to measure them.

Such a level is *thin*. A batch with no path beyond it misses its jump, and one with a single path
cannot tell where the range ends. That bias is the same in all batches, so no error bar shows it.
"""

import itertools

import numpy as np
from scipy import special

from stochad_jax._reports.batches import mean_and_error
from stochad_jax._reports.book import in_chunks
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.inspector import Inspector
from stochad_jax._reports.level_counts import PLENTY, Counts, count_paths
from stochad_jax._reports.table import listed
from stochad_jax._reports.tracing import Facts
from stochad_jax._warnings import warn, warn_at

# A level can be thin if fewer paths than this lie beyond it, on average.
THIN_PATHS = 4.0
# The first batch is inspected. If a level lacks plenty of paths there, so are this many batches.
INSPECTED = 4
# A path in a tail counts for this many in the middle of a sample, since the density is steep there.
TAIL_WEIGHT = 2.0
# The windows matter to a figure if its change between the widths is this share of its scatter. They
# have missed a batch if the change is less than this share of the figure.
MATTERS, UNTOUCHED = 0.08, 1e-6
# Missing more than this share of the batches is a sign of a thin level.
MOST_MISSED = 0.1
# A rare jump may be far larger than all others. So among at most this many levels, a thin one that
# paths come near is inspected in every batch. It counts if the figures differ between the batches
# that cross it and the others, by more than noise would with this chance.
MOST_FOLLOWED, BY_CHANCE = 32, 1e-5
# What is lost at the end of a range counts beyond one standard error of the figure, and beyond this
# many of its own.
LOST_EVIDENCE = 3.0

_CURES = (
    'Take the mean with sj.expectation and a law, such as law="normal", which needs no path near '
    "the level. Or put more paths in each batch, or move them there by importance sampling. More "
    "batches do not help."
)


def warn_of_thin_levels(
    inspect: Inspector, gradients: np.ndarray, inputs: Inputs, facts: Facts
) -> list[str]:
    """Returns short notes for the table. The gradients are by (batch, width, output, parameter)."""
    survey, batches = facts.survey, len(gradients)
    has_windows = survey.uses_expectation or survey.uses_operators
    if facts.has_effects or not has_windows or not np.isfinite(gradients).any():
        return []
    by_trade = gradients.reshape(*gradients.shape[:2], len(inputs.labels or [None]), -1)
    thin: dict[int, tuple[float, str]] = {}
    for chunk in in_chunks(np.arange(by_trade.shape[2])):
        found = count_paths(inspect, chunk, 1)
        if any(map(_needs_more_batches, found)):
            found = count_paths(inspect, chunk, min(INSPECTED, batches))
        if any(map(_needs_all_batches, found)):
            found = count_paths(inspect, chunk, batches)
        found = _without_harmless_ends(inspect, chunk, found, by_trade)
        for trade, levels in zip(chunk, found, strict=True):
            if len(places := np.flatnonzero(_are_thin(levels, by_trade[:, :, trade]))):
                # Of several, one that no path comes near is the least likely to be the cause.
                beyond = levels.beyond.mean(axis=0)
                worst = min(places, key=lambda k: (not levels.is_near[:, k].any(), beyond[k]))
                thin[trade] = beyond[worst], levels.source_lines[worst]
    if not thin:
        return []
    beyond, source_line = next(iter(thin.values()))
    level = f"the level at {source_line}" if source_line else "the level of an indicator"
    where = f" for the trades {listed([inputs.labels[k] for k in thin])}" if inputs.labels else ""
    problem = f"too few paths lie near {level}{where}"
    count = f" About {beyond:.2g} of each batch lie beyond it." if beyond < THIN_PATHS else ""
    message = f"greeks may be wrong by more than its errors, because {problem}.{count} {_CURES}"
    if source_line:
        warn_at(source_line, message)
    else:
        warn(message)
    return [f"Warning: {problem}, so the errors may be too small."]


def _at_ends(levels: Counts) -> np.ndarray:
    """Whether each level has few paths beyond it, at the end of a range."""
    return (levels.beyond.mean(axis=0) < THIN_PATHS) & (levels.is_at_end.mean(axis=0) > 0.5)


@np.errstate(invalid="ignore")
def _without_harmless_ends(
    inspect: Inspector, chunk: np.ndarray, found: list[Counts], gradients: np.ndarray
) -> list[Counts]:
    """A level at the end of a range may have no jump. Only `expectation` can try that."""
    tried = [
        k for k, levels in enumerate(found) if _at_ends(levels).any() and all(levels.source_lines)
    ]
    if not tried:
        return found
    by_batch = [inspect.lost_at_edges(batch, chunk[tried]) for batch in range(len(gradients))]
    lost, noise = mean_and_error(np.stack(by_batch))
    errors = mean_and_error(gradients[:, 1, chunk[tried]])[1]
    is_harmless = np.all(np.abs(lost) <= np.maximum(errors, LOST_EVIDENCE * noise), axis=1)
    found = list(found)
    for k in itertools.compress(tried, is_harmless):
        is_kept, source_lines = ~_at_ends(found[k]), found[k].source_lines
        kept = (table[:, is_kept] for table in found[k][:3])
        found[k] = Counts._make([*kept, list(itertools.compress(source_lines, is_kept))])
    return found


def _needs_more_batches(levels: Counts) -> bool:
    """A few tails among many crowded levels, as the first dates of an accrual, do not."""
    is_doubtful = levels.beyond < PLENTY
    is_sparse = len(levels.source_lines) <= MOST_FOLLOWED or is_doubtful.mean() > 0.5
    return bool(np.any(is_doubtful & (levels.is_at_end | is_sparse)))


def _needs_all_batches(levels: Counts) -> bool:
    is_tail = levels.is_near.any(axis=0) & (levels.beyond.mean(axis=0) < THIN_PATHS)
    return 1 < len(levels.source_lines) <= MOST_FOLLOWED and bool(is_tail.any())


@np.errstate(invalid="ignore")
def _are_thin(levels: Counts, gradients: np.ndarray) -> np.ndarray:
    """Whether each level can spoil a trade's gradients, which are by (batch, width, figure)."""
    beyond = levels.beyond.mean(axis=0)
    are_few = beyond < THIN_PATHS
    # The jump at the end of a range counts in full, however few paths lie beyond it.
    if (at_end := _at_ends(levels)).any():
        return at_end
    change = np.abs(gradients - gradients[:, :1]).max(axis=1)
    missed = np.mean(change <= UNTOUCHED * np.abs(gradients[:, 0]), axis=0)
    matters = np.sqrt(np.mean(change**2, axis=0)) > MATTERS * gradients[:, 1].std(axis=0)
    matters &= missed < 1
    if np.any(matters & (missed > MOST_MISSED)):
        # If every level has paths beyond it, they are missing from a band or beside a mass.
        return are_few | ~are_few.any()
    lost = TAIL_WEIGHT * np.sum(beyond * np.exp(-beyond))
    # An indicator that no path has crossed extends the density to its level.
    is_guessed = not beyond.any() and not any(levels.source_lines)
    if matters.any() and (is_guessed or lost > np.sqrt(beyond.sum() / len(gradients))):
        return are_few
    if len(levels.beyond) < len(gradients):
        return np.zeros_like(are_few)
    return np.array([_shows_in(gradients[:, 1], counts > 0) for counts in levels.beyond.T], bool)


def _shows_in(figures: np.ndarray, is_crossed: np.ndarray) -> bool:
    """Whether any figure differs between the batches that cross a level and the others."""
    crossing, others = figures[is_crossed], figures[~is_crossed]
    if not len(crossing) or len(others) < max(MOST_MISSED * len(figures), 3):
        return False
    noise = others.std(axis=0, ddof=1) * np.sqrt(1 / len(crossing) + 1 / len(others))
    noise += UNTOUCHED * np.abs(others).max(axis=0)
    limit = -special.stdtrit(len(others) - 1, BY_CHANCE)
    return bool(np.any(np.abs(crossing.mean(axis=0) - others.mean(axis=0)) > limit * noise))
