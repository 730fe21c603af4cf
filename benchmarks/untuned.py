"""The recursive filter on problems drawn at random, and whether it warns when wrong. In float64."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from convergence import errors, runner, time_runs
from support import drawn, exact, marginalized
from support.command import run_parts
from support.hard_problems import PROBLEMS, WITH_REFERENCE, model_and_inputs, reference, simulated

import gmjax as gm

KEY = jax.random.key(0)


def flagged(call):
    """The result, and whether it came with an `AccuracyWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gm.AccuracyWarning)
        result = call()
    return result, any(warning.category is gm.AccuracyWarning for warning in caught)


def _tally(is_wrong, is_right, warned) -> str:
    return (
        f"{np.sum(is_wrong & ~warned)} of {is_wrong.sum()} wrong ones unflagged, "
        f"{np.sum(is_right & warned)} of {is_right.sum()} right ones flagged"
    )


def updates(options):
    """An update is wrong with an error over 0.05, or a divergence over 0.5."""
    print("share with an error over 0.05; divergence: median, 90%, 90% on the unseen sensors")
    filters = {
        "RecursiveAGSF(8)": (gm.RecursiveAGSF(8), False),
        "RecursiveAGSF(32)": (gm.RecursiveAGSF(32), False),
        "the same, opaque": (gm.RecursiveAGSF(32), True),
        "RecursiveAGSF(128)": (gm.RecursiveAGSF(128), False),
        "10,000 particles": (gm.BootstrapFilter(10_000), False),
    }
    for d in (2, 4, 8, 16):
        cases = drawn.cases(d)
        is_unseen = np.array([case.sensor >= 8 for case, _ in cases])
        for name, (filter, opaque) in filters.items():
            rows = []
            for case, truth in cases:
                call = functools.partial(drawn.update, filter, case, opaque, key=KEY, throw=False)
                result, warned = flagged(call)
                rows.append((*drawn.errors(result, case, truth), warned))
            error, divergence, warned = np.array(rows).T
            levels = *np.percentile(divergence, [50, 90]), np.percentile(divergence[is_unseen], 90)
            is_wrong, is_right = (
                ~(error <= 0.05) | (divergence > 0.5),
                (error <= 0.05) & (divergence < 0.05),
            )
            print(
                f"  d = {d:<3}{name:20}{np.mean(~(error <= 0.05)):6.1%}",
                *(f"{x:7.2g}" for x in levels),
                _tally(is_wrong, is_right, warned > 0),
                flush=True,
            )
        jax.clear_caches()


def inertial(options):
    """Beside the filter that an expert would derive, and the plain particle filter."""
    timed = {}
    for name in ("inertial", "inertial, 15 states"):
        model, found = model_and_inputs(name)[0], {}
        runs = {f"RecursiveAGSF({n})": runner(gm.RecursiveAGSF(n), model, None) for n in (32, 128)}
        if name == "inertial":
            runs["UKF()"] = runner(gm.UKF(), model, None)
            for count in (10_000, 100_000):
                runs[f"{count:,} particles"] = runner(gm.BootstrapFilter(count), model, None)
        for count in (10_000, 20_000, 50_000, 100_000):
            runs[f"{count:,} Rao-Blackwellised"] = functools.partial(marginalized.run, count, model)
        for label, run in runs.items():
            timed[name, label] = jax.jit(run)
            found[label] = errors(name, timed[name, label])[0]
        print(f"{name}: median and worst excess error")
        for label, excess in found.items():
            print(f"  {label:28}{np.median(excess):9.2g}{excess.max():9.2g}", flush=True)
    for (name, label), seconds in time_runs(timed).items():
        print(f"  {name:22}{label:28}{1e3 * seconds:9.1f} ms")


def warned_runs(options):
    """A run is wrong with an excess error over 1, and right under 0.05."""
    every = []
    for size in (2, 4, 8, 16, 32):
        filter, rows = gm.RecursiveAGSF(size), []
        for name in WITH_REFERENCE[:5]:
            model, inputs = model_and_inputs(name)
            for i in range(PROBLEMS[name].runs):
                ys = simulated(name, i)[1]
                result, warned = flagged(
                    functools.partial(gm.run_filter, filter, model, ys, inputs)
                )
                excess = reference(name, i).excess_error(result.means, PROBLEMS[name].scored)
                rows.append((excess, warned, np.mean(result.error_estimates)))
        excess, warned, _ = np.array(rows).T
        print(f"{size} components:", _tally(excess > 1, excess < 0.05, warned > 0), flush=True)
        every += rows
    excess, _, estimate = np.array(every).T
    print("a run's mean estimate: runs; median and 90% of the excess error")
    for low, high in zip((0, 0.03, 0.1, 0.3), (0.03, 0.1, 0.3, np.inf), strict=True):
        if (inside := (estimate >= low) & (estimate < high)).any():
            levels = np.percentile(excess[inside], [50, 90])
            print(f"  {low} to {high}: {inside.sum():4}", *(f"{x:9.2g}" for x in levels))


def _door(x, u):
    return jnp.where(jnp.sum((x - u[1:]) ** 2) < u[0] ** 2 / 4, 1.0, 0.0)


@functools.partial(jax.jit, static_argnums=0)
def _found_by_transform(d, door):
    prior = gm.gaussian(jnp.zeros(d), jnp.eye(d))
    return gm.transform(prior, lambda x: _door(x, door), throw=False).mixture.mean()[0] > 0


def doors(options):
    """A sensor gives 1 in a ball and 0 elsewhere. The ball's centre is drawn from the prior."""
    rng, filter = np.random.default_rng(0), gm.RecursiveAGSF(32)
    print("of 100 doors: found by an update; missed with no warning; found by transform")
    for d, widths in ((1, (0.001, 0.003, 0.01, 0.03, 0.1)), (2, (0.03, 0.1, 0.2, 0.3, 0.5))):
        model = gm.StateSpaceModel(
            gm.gaussian(np.zeros(d), np.eye(d)),
            gm.Additive(lambda x, u: x, 0.0),
            gm.Additive(_door, 0.01),
        )
        for width in widths:
            rows = []
            for door in np.hstack([np.full((100, 1), width), rng.normal(size=(100, d))]):
                result, warned = flagged(
                    functools.partial(gm.run_filter, filter, model, [1.0], door[None])
                )
                is_found = np.linalg.norm(result.means[0] - door[1:]) < width / 2
                rows.append((is_found, not (is_found or warned), _found_by_transform(d, door)))
            print(f"  {d} dimensions, width {width:<6}", *np.sum(rows, 0), flush=True)


def _ripple(x, u):
    return x + u[0] * jnp.sin(u[1] * x + u[2])


def ripples(options):
    """The sensor x + a sin(k x + phase), on a prior whose mean is 0."""
    rng, filter = np.random.default_rng(0), gm.RecursiveAGSF(32)
    for name, most in (("no phase", 0), ("any phase", 2 * np.pi)):
        excess = []
        for a, k, phase, p, sd in rng.uniform(
            [0.3, 1, 0, 0.5, 0.1], [1.5, 8, most, 6, 0.3], (500, 5)
        ):
            u = np.array([a, k, phase])
            y = float(_ripple(p**0.5 * rng.normal(), u)) + sd * rng.normal()
            mean, spread, _ = exact.one_update(_ripple, p, sd**2, y, u)
            result = gm.run_filter(filter, exact.sensor_model(_ripple, p, sd**2), [y], u[None])
            excess.append(((result.means[0, 0] - mean) / spread) ** 2)
        share = np.mean(np.array(excess) > 0.05)
        print(f"{name}: {share:.1%} have an excess error over 0.05; worst {max(excess):.2g}")


# The drift over the whole run, the prior's mean and variances, and the variances that diffuse.
FLOWS = {
    "dead reckoning": (
        lambda x: [50 * jnp.cos(x[2]), 50 * jnp.sin(x[2]), 0 * x[2]],
        ([0, 0, 0], [1, 1, 0.2], [0, 0, 0.5]),
    ),
    "pendulum": (lambda x: [15 * x[1], -15 * jnp.sin(x[0])], ([1, 0], [0.2, 0.1], [0, 0])),
    "Duffing": (
        lambda x: [8 * x[1], 8 * (x[0] - x[0] ** 3 - 0.2 * x[1])],
        ([0.3, 0], [0.2, 0.2], [0, 0.2]),
    ),
    "Lotka-Volterra": (
        lambda x: [10 * (1 - jnp.exp(x[1])), 10 * (jnp.exp(x[0]) - 1)],
        ([0.8, 0], [0.1, 0.1], [0.01, 0.01]),
    ),
}


def small_steps(options):
    """Each flow in Euler steps and without measurements, against particles that take the same."""
    print("the largest error of a mean and of a standard deviation, in standard deviations")
    for name, (drift, (mean, variances, diffusion)) in FLOWS.items():

        def move(x, dt, drift=drift):
            return x + dt * jnp.stack(drift(x))

        for steps in (200, 2000):
            model = gm.StateSpaceModel(
                gm.gaussian(np.array(mean, float), np.diag(variances)),
                gm.Additive(move, np.diag(diffusion) / steps),
                gm.Additive(lambda x, u: x[0], 1.0),
            )
            data = np.full(steps, np.nan), np.full(steps, 1 / steps), KEY
            ours, truth = (
                gm.run_filter(filter, model, *data, save="last").final_state.density
                for filter in (gm.RecursiveAGSF(32), gm.BootstrapFilter(50_000))
            )
            found, exact_sds = (np.sqrt(np.diag(x.covariance())) for x in (ours, truth))
            misses = np.abs([ours.mean() - truth.mean(), found - exact_sds]) / exact_sds
            print(f"  {name:16}{steps:6} steps", *(f"{x:7.3f}" for x in misses.max(1)), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, updates, inertial, warned_runs, doors, ripples, small_steps)
