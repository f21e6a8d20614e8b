"""The jitted derivatives of `expectation` on random payoffs, beside the likelihood ratio.

Run: python benchmarks/random_payoffs.py [first seed] [count] [order of the derivative] [law]

A payoff is a function of x = (1 + s)·z + t·d, for three standard normals z, and is differentiated
in t and s at 0. Its levels and caps come from a short list, and it reuses its own parts, so that
ties and point masses are common. Some payoffs add a second part, in which d is doubled. Seeds from
1,000 on also draw on long scans, counts, feedback into the state, ranks and random choices.
Seeds from 10,000 on are for the line. They have a third parameter r, which moves 24 more normals w.
Some of those matter only far out, as many independent members, or where noise with no law switches
them on. That noise also holds a regime by which the sample is sorted.
With the law "normal", each payoff is also run without it, and the two deviations are compared.
"""

import random
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import stochad_jax as sj

PATHS, BATCHES, DEPTH = 20_000, 32, 4
# A gap counts beyond this many standard errors: once in 50,000 by chance, with 32 batches.
LIMIT = 5.0
DIRECTION = np.array([1.0, 0.5, -0.25], np.float32)
LEVELS = ("-0.5", "0.0", "0.0", "0.5")

# In these forms, each of a, b and c is a number, p and q are conditions, and k is a level.
NUMBERS = (
    *("({a} + {b})", "({a} - 0.5 * {b})", "({a} * jnp.exp(0.3 * jnp.tanh({b})))"),
    *("jnp.where({p}, {a}, {b})", "jnp.where({p}, {a}, {k})", "({p} * {a})", "(1.0 * {p} + {a})"),
    "lax.cond({p}, lambda: 1 + {a}, lambda: 0.5 * {b})",
    *("jnp.maximum({a}, {k})", "jnp.minimum({a}, {k})", "jnp.clip({a}, -0.5, 0.5)"),
    *("jnp.maximum({a}, {b})", "(jnp.abs({a}) - 0.25)", "jnp.floor({a})", "jnp.sign({a})"),
    *("(jnp.stack([{a}, {b}, {c}]) - {k}).max()", "({k} - jnp.stack([{a}, {b}])).min()"),
    *("(1.0 * jnp.argmax(jnp.stack([{a}, {b}, {c}])))", "jnp.sum(1.0 * (x > {k})) ** 2"),
    *("jnp.where({a} > {k}, {a}, {k})", "(jnp.sqrt(jnp.where({a} > 0, {a}, 0)) + {b})"),
    "(jnp.sqrt(({a} > {k}) * ({a} - {k})) - {b})",
    "(jnp.where({a} > {k}, 1 + jnp.sqrt({a} - {k}), 0) + {b})",
    "jnp.where({a} > {k}, jnp.log(0.3 + {a} - {k}), {b})",
    "jnp.log(jnp.where({a} > 0.5, {a}, 0.25))",
    *("frozen_at_barrier(x + {a}, {k})", "capped_sum(x, {k})", "square_root_walk(x, {a})"),
)
CONDITIONS = (
    *("({a} > {k})", "({a} >= {k})", "({a} < {k})", "({a} <= {k})", "({a} > {k})", "({a} > {b})"),
    *("({a} - {k} > 0)", "(jnp.exp(0.3 * {a}) > jnp.exp(0.3 * {k}))", "(2 * {a} <= 2 * {k})"),
    *("({p} & {q})", "({p} | {q})", "({p} ^ {q})", "(~{p})", "(jnp.maximum({a}, {k}) == {k})"),
    *("jnp.all(jnp.cumsum(x) < 1 + {k})", "jnp.any(lax.cummax(x) >= {k})"),
    *("(jnp.sum(x + {a} > 1 + {k}) == 0)", "survives(x, {p}, {k})"),
)

# The forms that later seeds add. Earlier seeds keep their payoffs, which the tests name.
LATER_SEEDS = 1000
LATER_NUMBERS = (
    *("days_above(x + {a}, {k})", "resets(x, {a}, {k})", "reorders(x, {a}, {k})"),
    *("chosen_moves(x, {a})", "({a} % 1.5)", "({a} // 0.75)"),
    "(1.0 * jnp.argsort(jnp.stack([{a}, {b}, {c}]))[1])",
    "(1.0 * lax.top_k(jnp.stack([{a}, {b}, {c}]), 2)[1].prod())",
    "share_of_the_win(jnp.stack([{a}, {b}, {c}]))",
)
LATER_CONDITIONS = (
    *("(jnp.sum(long_path(x) > {k}) >= 5)", "(days_in_a_row(x, {k}) >= 4)"),
    *("(x == jnp.sort(x)[1])[0]", "({a} == jnp.maximum({a}, {b}))"),
)
# The forms of the seeds for the line. They leave out rankings and roundings, which it cannot serve.
LINE_SEEDS, ENTRIES, SWITCH_CHANCE = 10_000, 24, 0.01
LINE_NUMBERS = (
    *(form for form in NUMBERS if not any(x in form for x in ("floor", "argmax", "frozen"))),
    *("jnp.maximum({a}, w[0] - 3)", "jnp.minimum({a}, w[1] + 3)", "({a} + jnp.sum(on * w))") * 3,
    *("x[regime]", "jnp.where(regime == 2, w[2], {a})", "jnp.sum(1.0 * (w > 2.5 + {k}))") * 3,
)
LINE_CONDITIONS = (
    *(form for form in CONDITIONS if "==" not in form),
    *("jnp.any(w > 3 + {k})", "(jnp.sum(w > 2) >= 2)", "(jnp.maximum({a}, w[3] - 3) > {k})") * 3,
    *("(jnp.sum(on * jnp.exp(0.5 * w)) > 1 + {k})", "jnp.all(jnp.cumsum(x) < 1 + w[regime])") * 3,
)
# A path of 40 steps that is made of the three normals.
WAVES = np.sin(np.outer(np.linspace(0.1, 4, 40), [0.5, 1.5, 4.0])).astype(np.float32) / 2


def long_path(x: Array) -> Array:
    return WAVES @ x


def days_above(x: Array, level: float) -> Array:
    return jnp.mean(long_path(x) > level)


def days_in_a_row(x: Array, level: float) -> Array:
    def day(days: Array, value: Array) -> tuple[Array, Array]:
        return (jnp.where(value > level, days + 1, 0),) * 2

    return lax.scan(day, 0, long_path(x))[1].max()


def resets(x: Array, start: Array, level: float) -> Array:
    def step(v: Array, drive: Array) -> tuple[Array, Array]:
        v = 0.8 * v + 0.3 + 0.4 * drive
        return jnp.where(v > 1 + level, 0.0, v), v > 1 + level

    return lax.scan(step, 0.2 * jnp.tanh(start), long_path(x))[1].sum() / 8


def reorders(x: Array, start: Array, level: float) -> Array:
    def day(stock: Array, demand: Array) -> tuple[Array, Array]:
        stock -= 0.3 * jnp.exp(demand)
        order = (stock < level) * (2 - stock)
        return stock + order, 1.0 * (order > 0) + 0.2 * stock

    return lax.scan(day, 1 + jnp.tanh(start), long_path(x)[::2])[1].mean()


def chosen_moves(x: Array, start: Array) -> Array:
    """Each move is drawn from three, with chances that depend on the state."""

    def step(state: Array, uniform: Array) -> tuple[Array, None]:
        chances = jnp.cumsum(jax.nn.softmax(jnp.tanh(state) * jnp.array([1.0, 0.0, -1.0])))
        return state + jnp.array([-0.5, 0.1, 0.7])[jnp.searchsorted(chances[:2], uniform)], None

    return lax.scan(step, start, jax.scipy.special.ndtr(x))[0]


def share_of_the_win(values: Array) -> Array:
    wins = values == values.max()
    return (wins[0] - 2.0 * wins[1]) / jnp.maximum(wins.sum(), 1)


def frozen_at_barrier(moves: Array, level: float) -> Array:
    def date(state: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], None]:
        value = state[0] + jnp.where(state[1], move, 0)
        return (value, state[1] & (value <= level)), None

    return lax.scan(date, (0.0, True), moves)[0][0]


def survives(moves: Array, start: Array, level: float) -> Array:
    def date(state: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], None]:
        value = state[0] + move
        return (value, state[1] & (value > level - 1.5) & (value < level + 1)), None

    return lax.scan(date, (0.0, start), moves)[0][1]


def capped_sum(moves: Array, level: float) -> Array:
    def date(total: Array, move: Array) -> tuple[Array, Array]:
        total += jnp.clip(move, -0.25, 0.25)
        return total, total >= level

    total, reached = lax.scan(date, 0.0, moves)
    return total + reached.any()


def square_root_walk(moves: Array, start: Array) -> Array:
    def date(v: Array, move: Array) -> tuple[Array, None]:
        floored = jnp.where(v > 0, v, 0)
        return v + 0.3 * (0.5 - floored) + 0.4 * jnp.sqrt(floored) * move, None

    return lax.scan(date, 0.5 + 0.2 * start, moves[1:])[0] + 0.2 * moves[0]


class Part:
    """The assignments of one part of a payoff, which are drawn from these forms."""

    def __init__(self, draw: random.Random, numbers: tuple, conditions: tuple) -> None:
        self.lines: list[str] = []
        self._draw, self._forms = draw, {True: numbers, False: conditions}
        self._made: dict[bool, list[str]] = {True: ["x[0]", "x[1]", "x[2]"], False: []}

    def term(self, is_number: bool, depth: int) -> str:
        """The name of a new number or condition, or of an earlier one."""
        draw, made = self._draw, self._made[is_number]
        if made and (depth <= 0 or (depth < DEPTH - 1 and draw.random() < 0.4)):
            return draw.choice(made)
        forms = self._forms[is_number][: None if is_number or depth > 0 else 5]
        made.append(self.filled(draw.choice(forms), depth))
        return made[-1]

    def filled(self, form: str, depth: int, **given: float) -> str:
        holes = {x: self.term(x < "p", depth - 1) for x in "abcpq" if f"{{{x}}}" in form}
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {form.format(k=self._draw.choice(LEVELS), **holes, **given)}")
        return name


def source(seed: int) -> list[str]:
    """The source of each part of a payoff: assignments, and last its value."""
    draw, is_later = random.Random(seed), seed >= LATER_SEEDS
    numbers, conditions = (
        NUMBERS + LATER_NUMBERS * is_later,
        CONDITIONS + LATER_CONDITIONS * is_later,
    )
    if seed >= LINE_SEEDS:
        numbers, conditions = LINE_NUMBERS, LINE_CONDITIONS

    def part() -> str:
        own = Part(draw, numbers, conditions)
        number, condition = own.term(True, DEPTH - 1), own.term(False, DEPTH - 1)
        ending = draw.choice(["jnp.where({1}, 1 + {0}, 0)", "{0} + {1}", "jnp.tanh({0} + {1})"])
        return "\n".join([*own.lines, "value = " + ending.format(number, condition)])

    return [part() for _ in range(1 + (draw.random() < 0.25))]


def compiled(text: str) -> Callable[..., Array]:
    def function(x: Array, **others: Array) -> Array:
        names = globals() | {"x": x} | others
        exec(text, names)
        return names["value"]

    return function


class Trial(NamedTuple):
    """The first or second derivatives in each parameter, averaged over the batches."""

    found: np.ndarray
    ratio: np.ndarray
    error: np.ndarray  # Of their gap.
    deviation: np.ndarray  # Ours, between batches.
    ratio_deviation: np.ndarray

    @property
    def gap(self) -> float:
        """The larger gap, in standard errors. Infinite for NaN."""
        return np.nan_to_num(np.abs(self.found - self.ratio) / self.error, nan=np.inf).max().item()

    def noise_beside(self, deviation: np.ndarray) -> float:
        """Our deviation over another, for all the derivatives together."""
        return float(np.linalg.norm(self.deviation) / max(np.linalg.norm(deviation), 1e-6))

    @property
    def worst_noise(self) -> float:
        """Our deviation over the likelihood ratio's, in the parameter where that is largest."""
        return float(np.max(self.deviation / np.maximum(self.ratio_deviation, 1e-5)))


def scores(z: Array, speed: int, order: int) -> Array:
    """By path, the derivatives of the density in t and s, over the density."""
    along, square = speed * z @ DIRECTION, jnp.sum(z * z, axis=1)
    if order == 1:
        return jnp.stack([along, square - 3])
    twice_t, both = along**2 - speed**2 * DIRECTION @ DIRECTION, along * (square - 5)
    return jnp.stack([twice_t, both, both, (square - 3) ** 2 - 3 * square + 3])


def more_noise(key: Array) -> dict[str, Array]:
    """That of the seeds for the line. The last tenth of the paths has the last regime."""
    one, other = jax.random.split(key)
    return {
        "w": jax.random.normal(one, (PATHS, ENTRIES)),
        "on": jax.random.bernoulli(other, SWITCH_CHANCE, (PATHS, ENTRIES)),
        "regime": np.searchsorted([0.5 * PATHS, 0.9 * PATHS], np.arange(PATHS), "right"),
    }


def trial(
    seed: int, mean: Callable = sj.expectation, order: int = 1, law: str | None = None
) -> Trial:
    parts, has_more = list(enumerate(map(compiled, source(seed)), 1)), seed >= LINE_SEEDS
    derivative = jax.grad if order == 1 else jax.hessian
    if has_more and order > 1:
        sys.exit(f"Second derivatives are for the seeds below {LINE_SEEDS}.")
    laws = law, {"w": law, "on": None, "regime": None} if has_more else {}

    def paid(params: Array, noise: tuple[Array, dict]) -> list[Array]:
        z, more = noise
        more = more and more | {"w": more["w"] + params[2]}
        return [
            f((1 + params[1]) * z + speed * params[0] * DIRECTION, **more) for speed, f in parts
        ]

    def total(params: Array, noise: tuple[Array, dict]) -> Array:
        return sum(paid(params, noise))

    @jax.jit
    def both(key: Array) -> tuple[Array, Array]:
        z, at = jax.random.normal(key, (PATHS, 3)), jnp.zeros(2 + has_more)
        more, ratio = (
            more_noise(jax.random.fold_in(key, 1)) if has_more else {},
            jnp.zeros(2**order),
        )
        for (speed, _), values in zip(parts, jax.vmap(paid, (None, 0))(at, (z, more)), strict=True):
            ratio += scores(z, speed, order) @ (values - values.mean()) / (PATHS - 1)
        if has_more:  # Less the payoff at w = 0, only the paths on which w matters add noise.
            real, without = (
                jax.vmap(total, (None, 0))(at, (z, more | {"w": x * more["w"]})) for x in (1, 0)
            )
            ratio = jnp.append(ratio, jnp.mean(more["w"].sum(axis=1) * (real - without)))
        return derivative(mean(total, law=laws) if law else mean(total))(
            at, (z, more)
        ).ravel(), ratio

    keys = jax.random.split(jax.random.key(seed), BATCHES)
    found, ratio = np.array([both(key) for key in keys], float).transpose(1, 0, 2)
    error = np.hypot((found - ratio).std(axis=0, ddof=1) / BATCHES**0.5, 1e-5)
    return Trial(
        found.mean(axis=0), ratio.mean(axis=0), error, found.std(axis=0), ratio.std(axis=0)
    )


def main(first: int = 0, count: int = 300, order: int = 1, law: str | None = None) -> None:
    gaps, noises = [], []
    for seed in range(first, first + count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = trial(seed, order=order, law=law)
            rival = trial(seed, order=order) if law else None
        gaps.append(result.gap)
        print(f"seed {seed}: {result.gap:.1f} standard errors, {len(caught)} warnings", flush=True)
        if rival:
            noises.append(result.noise_beside(rival.deviation))
            print(
                f"  {noises[-1]:.2f} times the deviation with no law, whose gap is {rival.gap:.1f}"
            )
            print(
                f"  {result.worst_noise:.2f} times the likelihood ratio's, in its worst parameter"
            )
        if result.gap > LIMIT or caught:
            print(result, *(w.message for w in caught[:1]), *source(seed), sep="\n", flush=True)
        jax.clear_caches()
    print(f"{np.sum(np.array(gaps) > LIMIT)} of {count} are beyond {LIMIT:.0f} standard errors.")
    print(f"The median gap is {np.median(gaps):.2f}, and the largest {max(gaps):.1f}.")
    if noises:
        print(f"The law multiplies the deviation by {np.median(noises):.2f} at the median.")
        print(f"The three largest factors are {np.sort(noises)[-3:].round(2)}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
