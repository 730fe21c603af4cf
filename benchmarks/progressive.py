"""Progressive filtering: accuracy against grids, speed against NumPy, and a real log."""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from support import numpy_progressive, robot_logs
from support.command import run_parts
from support.grids import grid_posterior

import gmjax as gm

PUBLISHED = {"exact_target": False, "revive": False}


def accuracy(options):
    keys = jax.random.split(jax.random.key(0), 20)
    problems = {
        "section V": gm.problems.distance_measurement(),
        "cubic": gm.problems.cubic_sensor(),
    }
    rows = {
        "as published, 5 and 400": (5, 400, PUBLISHED),
        "no reviving, 5 and 400": (5, 400, {"revive": False}),
        "default, 5 and 400": (5, 400, {}),
        "default, 16 and 2000": (16, 2000, {}),
    }
    for name, (prior, log_likelihood) in problems.items():
        grid = grid_posterior(prior, log_likelihood, size=320)
        print(
            f"\n{name + ', 20 keys':26}{'median L2':>10}{'worst L2':>10}"
            f"{'log evidence':>14}{'mass x1 < 0':>13}{'steps':>7}"
        )
        for label, (size, samples, settings) in rows.items():
            update = functools.partial(
                gm.progressive_update, prior, log_likelihood, size, samples, **settings
            )

            def judge(key, update=update, grid=grid):
                result = update(key=key)
                gap = (result.posterior.prob(grid.points) - grid.density) * (grid.points[:, 0] < 0)
                misses = result.log_evidence - grid.log_evidence, jnp.sum(gap) * grid.area
                return grid.l2_error(result.posterior), *map(jnp.abs, misses), result.num_steps

            errors, evidences, masses, steps = jax.lax.map(judge, keys)
            print(
                f"{label:26}{np.median(errors):10.4f}{errors.max():10.4f}{evidences.max():14.3f}"
                f"{masses.max():13.3f}{steps.mean():7.1f}",
                flush=True,
            )
    print("The log evidence and the mass are given as their worst errors.")


def sweep(options):
    """The paper's Figure 5."""
    prior, log_likelihood = gm.problems.distance_measurement()
    grid = grid_posterior(prior, log_likelihood)
    exponents = np.array([(a, b, 20 - a - b) for a in range(1, 21) for b in range(21 - a)]) / 20

    def error(exponents):
        result = gm.progressive_update(
            prior, log_likelihood, 5, 400, gm.FixedSchedule(exponents), **PUBLISHED
        )
        return grid.l2_error(result.posterior)

    errors = np.asarray(jax.jit(jax.vmap(error))(exponents))
    print(f"\n{len(errors)} triples of exponents in one vmap, as published")
    print(
        f"best L2 error {errors.min():.3f}, at {exponents[errors.argmin()]}; "
        f"in one step {errors[-1]:.3f}"
    )


def speed(options):
    prior, log_likelihood = gm.problems.distance_measurement()
    grid = grid_posterior(prior, log_likelihood)
    arrays = tuple(np.asarray(x, float) for x in jax.tree.leaves(prior))
    sets = [np.asarray(gm.standard_normal_points(2, n).points, float) for n in (400, 80)]

    def with_numpy(exact_target, seed):
        def on_rows(x):
            return -2 * (np.linalg.norm(x, axis=1) - 5) ** 2

        rng = np.random.default_rng(seed)
        return numpy_progressive.progressive_update(arrays, on_rows, *sets, exact_target, rng)

    @functools.partial(jax.jit, static_argnums=0)
    def compiled(exact_target, prior, key):
        settings = {"key": key, "exact_target": exact_target, "revive": False}
        return jax.tree.leaves(
            gm.progressive_update(prior, log_likelihood, 5, 400, **settings).posterior
        )

    def with_gmjax(exact_target, seed):
        return compiled(exact_target, prior, keys[seed])

    keys = list(jax.random.split(jax.random.key(0), options.repeats + 1))
    print(f"\nSection V without reviving; median of {options.repeats}")
    print(
        f"{'':14}{'NumPy (ms)':>11}{'gmjax (ms)':>12}{'ratio':>7}"
        f"{'first call (s)':>16}{'L2: NumPy':>11}{'gmjax':>7}"
    )
    for label, exact_target in (("as published", False), ("exact target", True)):
        seconds, errors = ([], []), ([], [])
        for seed in range(options.repeats + 1):
            for side, update in enumerate((with_numpy, with_gmjax)):
                start = time.perf_counter()
                mixture = jax.block_until_ready(update(exact_target, seed))
                seconds[side].append(time.perf_counter() - start)
                errors[side].append(float(grid.l2_error(gm.GaussianMixture(*mixture))))
        theirs, ours = (1e3 * statistics.median(times[1:]) for times in seconds)
        print(
            f"{label:14}{theirs:11.1f}{ours:12.2f}{theirs / ours:7.1f}{seconds[1][0]:16.1f}"
            f"{np.median(errors[0]):11.3f}{np.median(errors[1]):7.3f}"
        )


def robot(options):
    """Fit the range noise on the labyrinth's first half, and judge it on the second."""
    log = robot_logs.load("labyrinth", options.data)
    half, plain = len(log.ranges) // 2, log.model
    expected = jax.vmap(plain.observation.fn)(log.positions, log.inputs)
    errors = gm.DiracMixture((log.ranges - expected)[:half, None])
    noises = {
        "reference Gaussian": plain.observation.noise,
        "fitted Gaussian": gm.fit_em(errors, 1).mixture,
        "two fitted Gaussians": gm.fit_em(errors, 2).mixture,
    }
    print("\nProgressiveFilter(4) on the labyrinth: position RMSE in metres")
    print(
        f"{'range noise':22}{'start-up':>9}{'after':>8}{'second half':>13}"
        f"{'its log-likelihood':>20}"
    )
    for label, noise in noises.items():
        model = gm.StateSpaceModel(
            plain.prior, plain.dynamics, gm.Additive(plain.observation.fn, noise)
        )
        result = gm.run_filter(gm.ProgressiveFilter(4), model, log.ranges, log.inputs)
        start_up, after = log.rmse(result.means)
        late = log.rmse(result.means, half)[1]
        print(
            f"{label:22}{start_up:9.3f}{after:8.4f}{late:13.4f}"
            f"{result.log_likelihoods[half:].sum():20.1f}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, accuracy, sweep, speed, robot, repeats=21, data=robot_logs.DEFAULT_FOLDER)
