"""Prints results on four devices beside those on one. `test_transforms` runs it.

With a port and a rank, it is one of two processes that hold two devices each.
"""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import stochad_jax as sj

# Long enough to be read in chunks, also on each device.
Z = np.random.default_rng(0).standard_normal(1_100_000).astype(np.float32)


def price(spot, z, **arguments):
    return jnp.mean((1 + jnp.sin(9 * z)) * sj.indicator(spot * jnp.exp(z / 2) - 1.05, **arguments))


def on_mesh(kind):
    mesh = jax.make_mesh((4,), ("paths",), axis_types=(kind,))
    return mesh, jax.make_array_from_callback(
        Z.shape, NamedSharding(mesh, P("paths")), Z.__getitem__
    )


def sharded(kind, price=price):
    return float(jax.jit(jax.grad(price))(1.0, on_mesh(kind)[1]))


def shard_mapped(paths=None, price=price):
    mesh, z = on_mesh(AxisType.Auto)
    z = z if paths is None else Z[:paths]

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("paths")), out_specs=P())
    def pooled(spot, z):
        return lax.pmean(price(spot, z, axis=0, axis_name="paths"), "paths")

    return float(jax.jit(jax.grad(pooled))(1.0, z))


def reductions(t, z, **arguments):
    """A quantile and the gradient of a maximum, whose own derivatives both pool the paths."""
    x = jnp.stack([z + t, jnp.sin(99 * z)], axis=1)
    path_axis = {"path_axis": 0, "axis_name": "paths"} if arguments else {}
    slopes = jax.jvp(lambda x: sj.max(x, 1, **path_axis), (x,), (x,))[1]
    return sj.quantile(t * z + x[:, 1], 0.9, **arguments) + slopes.mean()


def with_own_draws(spot, key):
    return price(spot, jax.random.normal(key, (5000,)))


def with_a_law(spot, key):
    mean = sj.expectation(lambda spot, z: plain(spot, z[0]) * z[1] ** 2, law="normal")
    return mean(spot, jax.random.normal(key, (5000, 2)))


def report(price=with_own_draws, **arguments):
    found = sj.greeks(price, 1.0, jax.random.key(0), batches=6, **arguments)
    assert found.to_dict()["audit"]["verdict"] == "passed"
    return [found.value, found.value_error, found.gradient, found.gradient_error]


def of_trade(spot, key, strike):
    return with_own_draws(spot * 1.05 / strike, key)


def book(**arguments):
    """Its nine tasks leave three devices over."""
    strikes = np.linspace(0.9, 1.2, 130)
    with sj.options(estimator=sj.Adaptive(width=0.5)):
        found = sj.greeks(of_trade, 1.0, jax.random.key(0), trades=strikes, batches=3, **arguments)
    return found.by_batch.gradient.tolist()


def plain(spot, z):
    return (spot * jnp.exp(z / 2) > 1.05) * z


def in_shard_map(payoff, derivative=jax.grad, law=None):
    """The derivative of a mean over four devices, and the mean of those of their four samples."""
    mesh, z = on_mesh(AxisType.Auto)[0], Z[:40_000].reshape(-1, 2)
    mean = sj.expectation(payoff, estimator=sj.DiscreteDelta(0.2), law=law)

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("paths")), out_specs=P())
    def pooled(spot, z):
        return lax.pmean(mean(spot, z), "paths")

    np.testing.assert_allclose(pooled(1.0, z), mean(1.0, z), rtol=1e-5)
    compiled = jax.jit(derivative(pooled)).lower(1.0, z).compile()
    assert "all-gather" not in compiled.as_text()
    alone = jax.jit(derivative(mean))
    return float(compiled(1.0, z)), float(np.mean([alone(1.0, x) for x in np.split(z, 4)]))


def on_sharded_noise(kind, payoff, law=None):
    """The gradient with the paths on four devices, none of which may hold them all, and on one."""
    gradient = jax.jit(jax.grad(sj.expectation(payoff, estimator=sj.DiscreteDelta(), law=law)))
    z = on_mesh(kind)[1]
    compiled = gradient.lower(1.0, z).compile()
    assert not re.search(rf"[\[,]{len(Z)}[\],]", compiled.as_text())
    return float(compiled(1.0, z)), float(gradient(1.0, Z))


def on_sharded_parameters(law):
    """The gradient of a vmap over spots that lie on four devices, and on one."""
    mean, spots = sj.expectation(plain, law=law), np.linspace(1, 1.3, 4, dtype=np.float32)
    gradient = jax.jit(jax.grad(lambda spots: jax.vmap(mean, (0, None))(spots, Z[:4000]).sum()))
    with jax.set_mesh(on_mesh(AxisType.Explicit)[0]):
        found = np.asarray(gradient(jax.device_put(spots, P("paths"))))
    return float(found @ spots), float(gradient(spots) @ spots)


def with_closure(spot, z):
    return sj.expectation(lambda _, z: plain(spot, z), estimator=sj.DiscreteDelta())(None, z)


def with_feedback(spot, z):
    return lax.scan(lambda x, z: (x + jnp.where(spot * z > x + 0.1, 0.5, 0), None), 0.0, z)[0]


def stepped(spot, z):
    return jnp.floor(spot * jnp.exp(z / 2))


def main(port=None, rank=None):
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert jax.device_count() == 4
    found = {"greeks": (report(), report(devices=jax.local_devices()[:1]))}
    found["book"] = book(), book(devices=jax.local_devices()[:1])
    for estimator in [sj.Adaptive()] if port else [sj.Adaptive(), sj.Regression()]:
        name = type(estimator).__name__
        with sj.options(estimator=estimator):
            alone = float(jax.jit(jax.grad(price))(1.0, Z))
            found[f"shard_map, {name}"] = shard_mapped(), alone
            for kind in () if port else (AxisType.Auto, AxisType.Explicit):
                found[f"{kind}, {name}"] = sharded(kind), alone
    found["shard_map, expectation"] = in_shard_map(with_feedback)
    found["sharded walk"] = on_sharded_noise(
        AxisType.Explicit, lambda spot, z: with_feedback(spot, jnp.stack([z, jnp.sin(99 * z)]))
    )
    if not port:
        found["shard_map, Hessian"] = in_shard_map(lambda s, z: plain(s, z[0]), jax.hessian)
        found["shard_map, line"] = in_shard_map(lambda s, z: plain(s, z[0]), law="normal")
        found["sharded line"] = on_sharded_noise(AxisType.Explicit, plain, "normal")
        found["sharded turn"] = on_sharded_noise(AxisType.Explicit, stepped, "normal")
        found |= {f"sharded spots, {law}": on_sharded_parameters(law) for law in (None, "normal")}
        found["greeks, line"] = [report(with_a_law, devices=jax.devices()[:k]) for k in (4, 1)]
        found["shard_map, few paths"] = shard_mapped(4000), float(jax.grad(price)(1.0, Z[:4000]))
        with sj.options(estimator=sj.Regression()):
            alone = float(jax.jit(jax.grad(reductions))(1.0, Z))
            found["shard_map, reductions"] = shard_mapped(price=reductions), alone
            for kind in (AxisType.Auto, AxisType.Explicit):
                found[f"{kind}, reductions"] = sharded(kind, reductions), alone
        for kind in (AxisType.Auto, AxisType.Explicit):
            found[f"{kind}, expectation"] = on_sharded_noise(kind, plain)
        with jax.set_mesh(on_mesh(AxisType.Explicit)[0]):
            closing = float(jax.jit(jax.grad(with_closure))(1.0, on_mesh(AxisType.Explicit)[1]))
        found["closure"] = closing, found[f"{AxisType.Explicit}, expectation"][1]
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
