"""Memory over a long job, and programs that can be exported and kept on disk."""

import functools
import gc
import os
import re
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax._expectation.derivatives.mean import Mean
from tests.support import ROOT, normals

pytestmark = pytest.mark.filterwarnings("error")

KEY, Z, BOX = jax.random.key(0), normals(2000), sj.DiscreteDelta(0.2)


class Contract:
    def __init__(self):
        self.units = np.array([2.0])

    def __call__(self, spot, key, *others):
        return self.units[0] * spot * jax.random.uniform(key)


@pytest.mark.parametrize(
    "arguments_for",
    [
        lambda contract: (contract, ()),
        lambda contract: (contract.__call__, ()),
        lambda contract: (lambda spot, key: contract(spot, key), ()),
        lambda contract: (jax.jit(lambda spot, key: contract(spot, key)), ()),
        lambda contract: (by_contract, (contract,)),
    ],
    ids=["an object", "a method", "a closure", "a jitted closure", "in args"],
)
def test_a_report_keeps_nothing_of_the_users_alive(arguments_for):
    contract = Contract()
    price, args = arguments_for(contract)
    report, reference = sj.greeks(price, 1.0, KEY, args=args, batches=4), weakref.ref(contract)
    del contract, price, args
    gc.collect()
    assert reference() is None
    assert report.gradient == pytest.approx(report.value)


def by_contract(spot, key, contract):
    return contract(spot, key)


def test_a_method_is_compiled_once_for_as_long_as_its_object_lives():
    traces = []

    class Counting:
        def price(self, spot, key):
            traces.append(1)
            return spot * jax.random.uniform(key)

    counting = Counting()
    for _ in range(2):
        sj.greeks(counting.price, 1.0, KEY, batches=4)
        gc.collect()
    assert len(traces) == 1


def test_gradients_of_new_functions_leave_nothing_behind():
    def means_alive(calls):
        for _ in range(calls):
            jax.grad(sj.expectation(lambda t, z: z + t > 0, estimator=BOX))(0.0, Z)
        gc.collect()
        return sum(type(thing) is Mean for thing in gc.get_objects())

    assert means_alive(2) >= means_alive(5)


def in_blocks(wrap, has_barrier, spot, key):
    def day(state, z):
        price = state[0] * jnp.exp(0.004 * z)
        return (price, state[1] & ((price < 1.5) if has_barrier else True)), None

    def block(state, key):
        return lax.scan(day, state, jax.random.normal(key, (50,)))[0], None

    (price, is_alive), _ = lax.scan(wrap(block), (spot, True), jax.random.split(key, 50))
    return is_alive & (price > 1)


@pytest.mark.slow
@pytest.mark.parametrize("has_barrier", [False, True])
def test_a_checkpoint_bounds_the_memory_and_changes_no_figure(has_barrier):
    keys = jax.random.split(KEY, 1000)

    def compiled(wrap):
        mean = sj.expectation(functools.partial(in_blocks, wrap, has_barrier), estimator=BOX)
        return jax.jit(jax.grad(mean)).lower(1.0, keys).compile()

    saving, plain = compiled(jax.checkpoint), compiled(lambda block: block)
    memory = [one.memory_analysis().temp_size_in_bytes for one in (saving, plain)]
    assert memory[0] < memory[1] / 8
    assert_allclose(saving(1.0, keys), plain(1.0, keys), rtol=1e-3)


def scans_in(jaxpr):
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive.name == "scan":
            yield equation.params
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from scans_in(inner)


def test_a_scan_keeps_its_unrolling_and_a_map_stays_a_loop():
    def payoff(t, z):
        end = lax.scan(lambda x, z: (jnp.sin(x + z), None), t, z[:6], unroll=3)[0]
        return lax.map(lambda z: jnp.exp(end + z) > 1, z).sum()

    gradient = jax.grad(sj.expectation(payoff, estimator=BOX))
    scans = list(scans_in(jax.make_jaxpr(gradient)(0.0, normals(1000, 7))))
    assert {scan["unroll"] for scan in scans if scan["length"] == 6} == {3}
    assert any(scan["length"] == 7 and scan["reverse"] for scan in scans)


def note(spot, z):
    prices = spot * jnp.exp(0.2 * jnp.cumsum(z))
    return jnp.where(prices[0] > 1, 1.1, jnp.where(prices[1] > 0.8, 1.0, prices[1]))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.hessian])
def test_a_derivative_is_exported_for_cuda_and_holds_no_callback(derivative):
    jitted = jax.jit(derivative(sj.expectation(note)))
    exported = export.export(jitted, platforms=["cuda"])(1.0, normals(2000, 2))
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


CACHED = """
import jax, jax.numpy as jnp, stochad_jax as sj
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
mean = sj.expectation(lambda t, z: (z + t > 0) + 0.5 * (z + t > 1), estimator=sj.DiscreteDelta())
lowered = jax.jit(jax.hessian(mean)).lower(0.0, jax.ShapeDtypeStruct((2000,), jnp.float32))
hits.clear()
lowered.compile()
print(sum(hits))
"""


@pytest.mark.slow
def test_a_second_process_reads_a_hessian_from_the_cache_on_disk(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", CACHED]
    hits = [int(subprocess.check_output(command, cwd=ROOT, env=environment)) for _ in range(2)]
    assert hits == [0, 1]


def test_an_export_takes_the_branch_of_its_own_platform():
    def payoff(t, z):
        return lax.platform_dependent(
            z + t, cuda=lambda x: jnp.tanh(x) * (x > 1), default=lambda x: jnp.cosh(x) * (x > 1)
        )

    gradient = jax.jit(jax.grad(sj.expectation(payoff, estimator=BOX)))
    for platform, taken, other in [("cuda", "tanh", "cosh"), ("cpu", "cosh", "tanh")]:
        text = export.export(gradient, platforms=[platform])(0.0, Z).mlir_module()
        assert f"hlo.{taken}" in text
        assert f"hlo.{other}" not in text
