"""Speed, memory and compile time on the tracking problem, beside other libraries."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from support import peers, wide
from support.accuracy import score
from support.command import run_parts
from support.textbook import linear_agsf
from support.timing import race, working_memory
from support.tracking import problem, with_history

import gmjax as gm


def without_history(filter, model):
    def run(observations, inputs, key):
        result = gm.run_filter(filter, model, observations, inputs, key, save="last")
        return result.final_state.density.mean(), result.log_likelihood

    return run


def report(title, timings, describe):
    """Print a race whose first contender is gmjax. `describe` sums up one's output."""
    print(title)
    for name, timing in timings.items():
        times = f"compile {timing.compile_seconds:4.1f} s, run {1e3 * timing.seconds:8.2f} ms"
        print(f"  {name:10}{times}; {describe(timing.output)}")
    ours, *others = (timing.seconds for timing in timings.values())
    print(f"  gmjax is {min(others) / ours:.2f} times as fast as the fastest other", flush=True)


def the_published_agsf():
    return gm.AGSF(100, 5, 5, 0.9, 0.9, split=gm.RandomSplit(), reducer=gm.Resample())


def published(options):
    model, states, data = problem(options.steps, 2.5e-5)
    contenders = {
        "gmjax": with_history(the_published_agsf(), model),
        "textbook": functools.partial(linear_agsf, model, size=100, splits=5, rho=0.9),
    }

    def describe(output):
        mse = jnp.mean(jnp.sum((output[0] - states) ** 2, 1))
        return f"MSE {mse:.2e}, log-likelihood {output[2].sum():.1f}"

    timings = race(contenders, *data, repeats=options.repeats)
    report("published L-AGSF, M = 100, N = L = 5", timings, describe)


def gap(ours, output):
    """The median gap between another library's means and ours, in our standard deviations."""
    gaps = (output[0] - ours[0]) / jnp.sqrt(jnp.diagonal(ours[1], axis1=-2, axis2=-1))
    return np.nanmedian(np.abs(gaps).max(-1))


def gaussian_filters(filter, model, inputs):
    is_unscented = isinstance(filter, gm.UKF)
    first = filter.predict(model, filter.init(model), inputs[0]).density
    return {
        "gmjax": with_history(filter, model),
        "dynamax": peers.dynamax_filter(model, first, is_unscented),
        "cuthbert": peers.cuthbert_filter(model, is_unscented),
    }


def check_agreement(filter, steps):
    """In float64, since the first steps of this problem magnify float32's rounding."""
    with jax.enable_x64(True):
        model, _, data = problem(steps, dtype=jnp.float64)
        contenders = gaussian_filters(filter, model, data[1])
        ours, *others = (jax.jit(run)(*data) for run in contenders.values())
        worst = max(gap(ours, output) for output in others)
        assert worst < 1e-4 and all(abs(output[2] - ours[2]) < 1e-3 for output in others)
    print(f"{type(filter).__name__}: all agree to {worst:.0e} deviations in float64")


def race_gaussian_filters(filter, dtype, sequences, options):
    model, _, data = problem(options.steps, sequences=sequences, dtype=dtype)
    contenders = gaussian_filters(filter, model, data[1])
    if sequences:
        contenders = {n: jax.vmap(f, (0, None, None)) for n, f in contenders.items()}
    timings = race(contenders, *data, repeats=options.repeats * (1 if sequences else 15))

    def describe(output):
        failed = np.sum(~np.isfinite(output[2]))
        return f"gap {gap(timings['gmjax'].output, output):.0e}, {failed} failed"

    report(
        f"{type(filter).__name__}, {dtype.__name__}, {sequences or 1} at once", timings, describe
    )


def kalman(options):
    for filter in (gm.EKF(), gm.UKF(**peers.UNSCENTED)):
        check_agreement(filter, options.steps)
        for dtype, sequences in itertools.product((np.float32, np.float64), (256, None)):
            with jax.enable_x64(dtype == np.float64):
                race_gaussian_filters(filter, dtype, sequences, options)


def bootstrap(options):
    model, states, data = problem(options.steps)
    contenders = {
        "gmjax": without_history(gm.BootstrapFilter(10_000), model),
        "smcx": peers.smcx_bootstrap(model, 10_000),
        "cuthbert": peers.cuthbert_bootstrap(model, 10_000),
    }

    def describe(output):
        error = jnp.linalg.norm(output[0] - states[-1])
        return f"last error {error:.3f}, log-likelihood {output[1]:.1f}"

    timings = race(contenders, *data, repeats=options.repeats)
    report("bootstrap, 10,000", timings, describe)
    assert np.ptp([timing.output[1] for timing in timings.values()]) < 0.02 * options.steps


def cheapest(options):
    """The smallest AGSF and bootstrap filter whose median LPE is below 0, and their times."""
    model, _, data = problem(options.steps)
    ladders = {
        "AGSF": (gm.AGSF, (1, 2, 4, 8, 16)),
        "bootstrap": (gm.BootstrapFilter, (100, 200, 300, 500, 700, 1000, 2000, 5000, 10_000)),
    }
    contenders = {}
    for name, (make, sizes) in ladders.items():
        for size in sizes:
            median = np.median(score(make(size), model, data[1], options.steps, 31, 0).lpe)
            print(f"{name}({size}): median LPE {median:.3g} over 31 runs", flush=True)
            if median < 0:
                contenders[name] = with_history(make(size), model)
                break
    timings = race(contenders, *data, repeats=options.repeats)
    report("each at that size", timings, lambda output: f"log-likelihood {output[2]:.1f}")


def scaling(options):
    model, _, data = problem(options.steps)
    contenders = {size: with_history(gm.AGSF(size), model) for size in (100, 1000)}
    small, large = race(contenders, *data, repeats=3).values()
    print(f"AGSF(100) takes {small.seconds:.2f} s, and AGSF(1000) {large.seconds:.2f} s: ", end="")
    print(f"{large.seconds / small.seconds:.1f} times as long")
    print(f"  working memory {small.memory / 1e6:.2f} and {large.memory / 1e6:.2f} MB: ", end="")
    print(f"{large.memory / small.memory:.1f} times as much")
    for steps in (options.steps, 10 * options.steps):
        model, _, data = problem(steps)
        memory = working_memory(without_history(gm.AGSF(100), model), *data)
        print(f'AGSF(100), {steps} steps, save="last": working memory {memory / 1e6:.3f} MB')


if __name__ == "__main__":
    parts = published, kalman, bootstrap, cheapest, scaling
    parts += wide.shapes, wide.gradient, wide.splitting, wide.online
    run_parts(__doc__, *parts, steps=500, repeats=7)
