"""Four things tuned by gradient, each judged on data that tuning did not see; and memory."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from support import robot_logs
from support.accuracy import mean_and_error
from support.command import run_parts
from support.grids import grid_posterior
from support.timing import peak_memory

import gmjax as gm

TRAIN, TEST = jax.random.split(jax.random.key(0))


def mean_over(function, key, count):
    return jnp.mean(jax.vmap(function)(jax.random.split(key, count)))


def rho(options):
    """The update's rho on the growth model, by the log-probability error."""
    model, inputs = gm.problems.growth_model(20)

    def loss(filter, key, count=32):
        def one(key):
            states, observations = gm.simulate(model, 20, key=key, inputs=inputs)
            return gm.lpe(
                gm.run_filter(
                    filter,
                    model,
                    observations,
                    inputs,
                    save="densities",
                    throw=False,
                    gradient_memory=0.5,
                ),
                states,
            )

        return mean_over(one, key, count)

    def make(value):
        return gm.AGSF(8, 3, 5, 0.3, value, gm.Unscented())

    tuned = gm.tune(
        loss,
        make(0.95),
        key=TRAIN,
        num_steps=120,
        learning_rate=0.2,
        where=lambda f: f.update_rho,
        progress=False,
    ).value
    judge = jax.jit(lambda filter: loss(filter, TEST, 1000))
    grid = {value: float(judge(make(value))) for value in np.arange(1, 20) / 20}
    best = min(grid, key=grid.get)
    print(
        f"rho: LPE {grid[0.95]:.3f} at 0.95, "
        f"{judge(tuned):.3f} tuned to {tuned.update_rho:.2f}, "
        f"{grid[best]:.3f} at {best}, the best of a grid"
    )


def exponents(options):
    """Three exponents for the published progressive update, by the L2 error."""
    prior, log_likelihood = gm.problems.distance_measurement()
    grid = grid_posterior(prior, log_likelihood, size=64)

    @functools.partial(jax.jit, static_argnums=2)
    def errors(schedule, key, count):
        def one(key):
            settings = {"exact_target": False, "revive": False, "throw": False}
            result = gm.progressive_update(prior, log_likelihood, 5, 400, schedule, key, **settings)
            return grid.l2_error(result.posterior)

        return jax.lax.map(one, jax.random.split(key, count))

    def tuned(**settings):
        def loss(schedule, key):
            return errors(schedule, key, 2).mean()

        return gm.tune(loss, thirds, key=TRAIN, num_steps=300, progress=False, **settings).value

    thirds = gm.FixedSchedule(np.full(3, 1 / 3))
    triples = [(a, b, 20 - a - b) for a in range(1, 21) for b in range(21 - a)]
    sweep = [gm.FixedSchedule(np.array(triple) / 20) for triple in triples]
    candidates = {
        "thirds": thirds,
        "tuned by derivatives": tuned(),
        "tuned with smoothing": tuned(learning_rate=0.1, smoothing=0.2),
        "the sweep's best over 4 keys": min(sweep, key=lambda s: errors(s, TRAIN, 4).mean()),
    }
    for name, schedule in candidates.items():
        error = mean_and_error(1000 * errors(schedule, TEST, 200))
        shares = ", ".join(f"{share:.2f}" for share in schedule.exponents)
        print(f"exponents: 1000 × L2 error {error}, {name}, ({shares})")


def scale(options):
    """The range scale of plaza2, by the likelihood of the first half of the log."""
    log = robot_logs.load("plaza2", options.data)
    half = len(log.ranges) // 2
    data = jax.tree.map(lambda x: x[:half], (log.ranges, log.inputs))

    def loss(model, key):
        return (
            -gm.run_filter(
                gm.EKF(), model, *data, save="last", throw=False, gradient_memory=0.9
            ).log_likelihood
            / half
        )

    def where(model):
        return model.observation.fn.scale

    start = eqx.tree_at(where, log.model, jnp.ones((), jnp.float32))
    tuned = gm.tune(loss, start, key=TRAIN, where=where, learning_rate=0.01, progress=False).value
    for model in (start, tuned):
        means = gm.run_filter(gm.EKF(), model, log.ranges, log.inputs).means
        print(f"scale {where(model):.4f}: RMSE {log.rmse(means, half)[1]:.3f} m on the second half")


class Pendulum(eqx.Module):
    """A free rotor, plus whatever force `force` gives for the angle."""

    force: object

    def __call__(self, x, u):
        speed = 0.95 * x[1] + (0 if self.force is None else self.force(x[:1])[0])
        return jnp.stack([x[0] + 0.3 * speed, speed])


def network(options):
    """A network that learns a missing force from observations alone, through the AGSF."""

    def model(force):
        return gm.StateSpaceModel(
            gm.gaussian([0.0, 0.0], np.eye(2)),
            gm.Additive(Pendulum(force), np.diag([1e-3, 0.03])),
            gm.Additive(lambda x, u: x[0] + 0.3 * jnp.sin(2 * x[0]), 0.1),
        )

    truth, filter = model(lambda angle: -0.6 * jnp.sin(angle)), gm.AGSF(3)

    def loss(candidate, key):
        def one(key):
            observations = gm.simulate(truth, 30, key=key)[1]
            return (
                -gm.run_filter(
                    filter, candidate, observations, save="last", throw=False
                ).log_likelihood
                / 30
            )

        return mean_over(one, key, 8)

    start = model(eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=TRAIN))
    tuned = gm.tune(
        loss, start, key=TRAIN, where=lambda m: m.dynamics.fn, learning_rate=0.02, progress=False
    ).value
    for name, candidate in {"no force": model(None), "network": tuned, "true force": truth}.items():
        result = gm.monte_carlo(filter, candidate, 200, 30, key=TEST, truth=truth, progress=False)
        print(f"{name}: MSE {result.mse.mean():.3f}, LPE {result.lpe.mean():.3f}")


GRADIENT = """
import sys
model, inputs = gm.problems.maneuvering_target(num_steps=10_000)
ys = gm.simulate(model, 10_000, key=jax.random.key(0), inputs=inputs)[1]
def total(model):
    return gm.run_filter(gm.AGSF(32), model, ys, inputs, gradient="linearized").log_likelihood
compiled = jax.jit(jax.grad(total)).lower(model).compile()
size = compiled.memory_analysis().temp_size_in_bytes / 1e9
print(f"the gradient's own arrays: {size:.3f} GB", file=sys.stderr)
assert jax.numpy.isfinite(compiled(model).observation.noise).all()
"""
STUDY = """
model, inputs = gm.problems.maneuvering_target()
gm.monte_carlo(gm.EKF(), model, {}, 500, key=jax.random.key(0), inputs=inputs, progress=False)
"""


def memory(options):
    programs = {
        "1,000 runs": STUDY.format(1000),
        "10,000 runs": STUDY.format(10_000),
        "the gradient of 10,000 steps of AGSF(32)": GRADIENT,
    }
    for name, program in programs.items():
        peak = peak_memory(program)
        print(f"{name}: peak memory {peak:.3f} GB", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, memory, rho, exponents, scale, network, data=robot_logs.DEFAULT_FOLDER)
