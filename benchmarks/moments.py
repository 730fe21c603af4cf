"""The method of moments: accuracy, convergence of sampling, the growth model, and speed."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from support.accuracy import mean_and_error, score
from support.command import run_parts

import gmjax as gm

jax.config.update("jax_enable_x64", True)


def exact_cubic():
    """The cubic example's prior and log-likelihood, a grid, and the posterior's mass on it."""
    prior, log_likelihood = gm.problems.cubic_measurement()
    x = np.linspace(-12, 12, 4801)
    mass = np.asarray(prior.prob(x[:, None]) * jnp.exp(jax.vmap(log_likelihood)(x[:, None])))
    return prior, log_likelihood, x, mass / mass.sum()


def orders(options):
    prior, log_likelihood, x, mass = exact_cubic()
    step = x[1] - x[0]
    print(f"\nSection V\n{'order':>5}{'R':>3}{'L2 error':>10}{'worst relative moment error':>29}")
    for order in range(2, 9):
        size = 3 if order <= 6 else 4
        posterior = gm.moment_update(prior, log_likelihood, order, size).posterior
        error = np.sqrt(np.sum((posterior.prob(x[:, None]) - mass / step) ** 2) * step)
        powers = np.arange(1, order + 1)
        misses = (posterior.moments(order) - mass @ x[:, None] ** powers) / (
            mass @ np.abs(x[:, None]) ** powers
        )
        print(f"{order:5}{size:3}{error:10.4f}{np.abs(misses).max():29.1e}", flush=True)


def sampling(options):
    prior, log_likelihood, x, mass = exact_cubic()

    def error(points):
        return jax.nn.softmax(jax.vmap(log_likelihood)(points)) @ points[:, 0] - mass @ x

    sizes, keys = 2 ** np.arange(4, 11), jax.random.split(jax.random.key(0), 300)
    errors = {
        "quantile": [abs(error(gm.quantile_sample(prior, n).points)) for n in sizes],
        "random": [
            jnp.sqrt(jnp.mean(jax.vmap(lambda k, n=n: error(prior.sample(n, key=k)))(keys) ** 2))
            for n in sizes
        ],
    }
    print(
        f"\nError of the posterior mean (RMS over 300 random draws)\n{'L':10}"
        + "".join(f"{n:9}" for n in sizes)
    )
    for name, values in errors.items():
        slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
        print(f"{name:10}" + "".join(f"{v:9.1e}" for v in values) + f"   slope {slope:.2f}")


def growth(options):
    model, inputs = gm.problems.growth_model(dtype=jnp.float32)
    filters = {
        "UKF": gm.UKF(),
        "MomentFilter()": gm.MomentFilter(),
        "ProgressiveFilter(4)": gm.ProgressiveFilter(4),
        "AGSF(16)": gm.AGSF(16),
        "BootstrapFilter(10000)": gm.BootstrapFilter(10_000),
    }
    print(
        f"\nGrowth model, float32, {options.runs} runs of 100 steps\n"
        f"{'':24}{'failed':>7}{'MSE':>16}{'LPE':>16}"
    )
    for name, filter in filters.items():
        scores = score(filter, model, inputs, 100, options.runs, 0)
        print(
            f"{name:24}{scores.num_failed:7}{mean_and_error(scores.mse):>16}{mean_and_error(scores.lpe):>16}",
            flush=True,
        )


def random_targets(count):
    rng = np.random.default_rng(0)
    skewness = rng.uniform(-1.5, 1.5, count)
    return np.column_stack(
        [0 * skewness, 0 * skewness + 1, skewness, rng.uniform(skewness**2 + 1.3, 8)]
    )


def slsqp(target):
    """The least Fisher information that SciPy finds, from four starts like those of gmjax.

    Its bounds keep components about as near as the penalties of gmjax do.
    """

    def square(parameters):
        log_amplitudes, means, log_variances = parameters.reshape(3, -1)
        variances = np.exp(log_variances)
        sums, gaps = variances[:, None] + variances, means[:, None] - means
        weights = np.exp(log_amplitudes[:, None] + log_amplitudes - gaps**2 / (2 * sums)) / np.sqrt(
            sums
        )
        share = variances[:, None] / sums
        return (
            weights / weights.sum(),
            means[:, None] - share * gaps,
            share * variances,
            4 * (1 - gaps**2 / sums) / sums,
        )

    def information(parameters):
        weights, _, _, roughness = square(parameters)
        return np.sum(weights * roughness)

    def misses(parameters):
        w, m, v, _ = square(parameters)
        terms = m, m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2
        return np.array([np.sum(w * term) for term in terms]) - target

    nodes = (target[2] + np.array([-1, 1]) * np.sqrt(target[2] ** 2 + 4)) / 2 * 0.8
    bounds = [(-15, 5)] * 3 + [(-8, 8)] * 3 + [(-8, np.log(50))] * 3
    found = []
    for mean, log_variance, log_amplitude in (
        (0, 0, -1),
        (0, 2, -2),
        (2.5, 0.7, -2.5),
        (-2.5, 0.7, -2.5),
    ):
        start = np.r_[0, 0, log_amplitude, nodes, mean, 0, 0, log_variance]
        constraints = {"type": "eq", "fun": misses}
        result = optimize.minimize(
            information,
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"maxiter": 300},
        )
        found.append(result.fun if result.success else np.inf)
    return min(found)


def speed(options):
    targets = random_targets(256)
    batch = jax.jit(jax.vmap(lambda target: gm.fit_moments(target, throw=False)))
    contenders = {
        "SLSQP": lambda: np.array([slsqp(target) for target in targets]),
        "gmjax float64": lambda: np.asarray(batch(targets).fisher_information),
        "gmjax float32": lambda: np.asarray(batch(targets.astype("f4")).fisher_information),
    }
    start = time.perf_counter()
    contenders["gmjax float64"](), contenders["gmjax float32"]()
    print(
        f"\n256 fits of four moments, R = 3; first call {(time.perf_counter() - start) / 2:.1f} s"
    )
    seconds, found = {name: [] for name in contenders}, {}
    for _ in range(options.repeats):
        for name, fit in contenders.items():
            start = time.perf_counter()
            found[name] = fit()
            seconds[name].append(time.perf_counter() - start)
    print(f"{'':15}{'ms a fit':>9}{'speed-up':>10}   Fisher information ratio: least, median, most")
    solved = np.isfinite(found["SLSQP"])
    for name, times in seconds.items():
        each, ratios = statistics.median(times), found[name][solved] / found["SLSQP"][solved]
        print(
            f"{name:15}{each / 0.256:9.2f}{statistics.median(seconds['SLSQP']) / each:10.1f}   "
            f"{np.quantile(ratios, [0, 0.5, 1]).round(4)}"
        )
    print(f"SLSQP failed on {np.sum(~solved)} targets, which the last ratios leave out")


def convergence(options):
    targets = random_targets(1000)
    print("\n1,000 random targets in one vmap")
    for dtype in (np.float32, np.float64):
        fits = jax.jit(jax.vmap(lambda target: gm.fit_moments(target, throw=False)))(
            targets.astype(dtype)
        )
        ok, mixtures = np.asarray(fits.status.ok), fits.mixture
        misses = np.abs(jax.vmap(lambda m: m.moments(4))(mixtures) - targets)[ok]
        print(
            f"{dtype.__name__}: {ok.sum()} converged, worst moment error {misses.max():.1e}, "
            f"furthest mean {np.abs(mixtures.means).max():.1f}, "
            f"widest {np.sqrt(mixtures.covariances.max()):.1f}"
        )


if __name__ == "__main__":
    run_parts(__doc__, orders, sampling, growth, convergence, speed, runs=100, repeats=1)
