"""Learning models: against statsmodels, coverage, a drive through Berlin, and mixture noise."""

import itertools
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from support import drive, exact_fit, series
from support.command import run_parts
from support.timing import compile_and_time, peak_memory, take_turns

import gmjax as gm

jax.config.update("jax_enable_x64", True)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def peers(options):
    """Hamilton's model comes first, so that its first call finds nothing compiled."""
    for name, ours, theirs, order in (
        ("Hamilton", series.fit_hamilton, series.peer_hamilton, series.in_peers_order),
        ("the Nile", series.fit_nile, series.peer_nile, np.asarray),
    ):
        (fit, first), (score, values, errors) = timed(ours), theirs()
        again, peer = take_turns([ours, theirs], 5)
        print(
            f"{name}\n{fit}\n  off by {abs(fit.log_likelihood - score):.0e} in the log-likelihood, "
            f"{np.abs((order(fit.value) - values) / errors).max():.0e} standard errors, and "
            f"{np.abs(order(fit.standard_errors) / errors - 1).max():.0e} of those\n"
            f"  first call {first:.1f} s, again {again:.2f} s; statsmodels {peer:.2f} s"
        )


def growth(p):
    """The two variances, and the gain of the bent term."""
    return gm.StateSpaceModel(
        gm.gaussian([0.0], 5.0),
        gm.Additive(lambda x, u: x / 2 + p[2] * x / (1 + x**2) + u, p[0]),
        gm.Additive(lambda x, u: x**2 / 20, p[1]),
    )


TRUTH = 10.0, 1.0, 25.0


def _growth_data(options):
    model, inputs = growth(TRUTH), np.asarray(gm.problems.growth_model()[1])
    for seed in range(options.first, options.first + options.sets):
        yield (
            np.asarray(gm.simulate(model, 100, key=jax.random.key(seed), inputs=inputs)[1]),
            inputs,
        )


def _print_coverage(values, errors):
    """A fit without standard errors counts as a miss."""
    logs = np.abs(np.log(np.abs(values) / TRUTH) * values) < 1.96 * errors
    print(
        f"  95% intervals for {TRUTH} cover in {np.mean(np.abs(values - TRUTH) < 1.96 * errors, 0)}"
        f", or on a log scale {np.mean(logs, 0)}\n"
        f"  median estimates {np.nanmedian(values, 0).round(2)}",
        flush=True,
    )


def coverage(options):
    start, settings = (5.0, 2.0, 20.0), {"constraints": ("positive", "positive", "free")}
    for name, filter in {"RecursiveAGSF(32)": gm.RecursiveAGSF(32), "UKF()": gm.UKF()}.items():
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gm.AccuracyWarning)
            fits = [
                gm.fit_model(filter, growth, start, *data, **settings, throw=False)
                for data in _growth_data(options)
            ]
        values, errors, converged, counts = (
            np.array([getattr(fit, field) for fit in fits])
            for field in ("value", "standard_errors", "converged", "num_evaluations")
        )
        print(
            f"{name}: {converged.sum()} converged, in a median of {np.median(counts):.0f} "
            f"evaluations; {(time.perf_counter() - began) / options.sets:.1f} s each"
        )
        print(f"  the first seeds that did not: {options.first + np.flatnonzero(~converged)[:8]}")
        _print_coverage(values, errors)


def exact(options):
    print("the exact likelihood, from a grid")
    fits = [exact_fit.fit(ys[:, 0], inputs, TRUTH) for ys, inputs in _growth_data(options)]
    _print_coverage(*map(np.array, zip(*fits, strict=True)))


def berlin(options):
    whole = drive.load(options.data)
    half = len(whole.ranges) // 2
    models = []
    for build, start in (
        (drive.with_mixture, drive.MIXTURE_START),
        (drive.with_gaussian, drive.GAUSSIAN_START),
    ):
        for part, rows in ((whole, slice(None)), (whole.part(slice(half)), slice(half, None))):
            fit, seconds = timed(lambda: gm.fit_model(gm.EKF(), build, start, *part[:2]))  # noqa: B023
            models.append(fit.model)
            result = gm.run_smoother(gm.EKF(), fit.model, whole.ranges, whole.inputs)
            errors, smoothed = (whole.errors(x.means)[rows] for x in (result.filtered, result))
            print(
                f"{build.__name__}, fitted on {len(part.ranges)} epochs in {seconds:.0f} s\n{fit}\n"
                f"  from epoch {rows.start or 0}: mean error {errors.mean():.1f} m, worst "
                f"{errors.max():.0f} m; smoothed {smoothed.mean():.1f} m; log-likelihood "
                f"{result.filtered.log_likelihoods[rows].sum():.0f}",
                flush=True,
            )
    plain = gm.run_filter(gm.EKF(), drive.with_gaussian(drive.GAUSSIAN_START), *whole[:2])
    errors = whole.errors(plain.means)
    print(f"a Gaussian of 10 m: {errors.mean():.1f} m, worst {errors.max():.0f} m")
    turned = jax.tree.map(lambda x: x[:, ::-1] if x.ndim > 1 else x, whole[:2])
    one, other = (gm.run_filter(gm.EKF(), models[0], *data).means for data in (whole[:2], turned))
    gaps = np.linalg.norm((one - other)[:, :2], axis=1)
    print(
        f"the other order moves it by a median of {np.median(gaps):.3f} m; at most {gaps.max():.1f}"
    )


def memory(options):
    program = """
jax.config.update("jax_enable_x64", True)
from support import drive
from pathlib import Path
data = ([x] * {} for x in drive.load(Path({!r}))[:2])
assert gm.fit_model(gm.EKF(), drive.with_mixture, drive.MIXTURE_START, *data).converged
"""
    for copies in (1, 10):
        peak = peak_memory(program.format(copies, str(options.data.resolve())))
        print(f"fitting {copies} times the drive, the process peaks at {peak:.2f} GB", flush=True)


def _still(x, u):
    return x


def _read(x, u):
    return u @ x


def _one_update(noise, width, d):
    prior = gm.gaussian(np.zeros(d), width**2)
    return gm.StateSpaceModel(prior, gm.Additive(_still, 0.0), gm.Additive(_read, noise))


def _over_all_cases(h, y, weights, means, variances, width):
    cases = np.array(list(itertools.product(range(len(weights)), repeat=len(y))))
    spreads = width**2 * h @ h.T + variances[cases][:, None] * np.eye(len(y))
    gains = width**2 * h.T @ np.linalg.inv(spreads)
    misses = (y - means[cases])[..., None]
    scores = np.log(weights[cases]).sum(1) - np.linalg.slogdet(spreads)[1] / 2
    scores -= (misses.mT @ np.linalg.solve(spreads, misses))[:, 0, 0] / 2
    shares, centres = np.asarray(jax.nn.softmax(scores)), (gains @ misses)[..., 0]
    own = width**2 * np.trace(np.eye(h.shape[1]) - gains @ h, axis1=1, axis2=2)
    mean = shares @ centres
    return mean, shares @ (own + np.sum((centres - mean) ** 2, 1))


def order(options):
    """Ten sensors of three states. A sensor's sharp noise is 1, and its outliers are drawn."""
    filters = {"EKF()": gm.EKF()} | {f"GSF({n})": gm.GSF(n, prior_rho=1.0) for n in (8, 32)}
    print("excess error: median, 90th percentile; and the same for the gap between two orders")
    for width, (name, filter) in itertools.product((0.5, 3.0, 30.0), filters.items()):
        rng, rows = np.random.default_rng(0), []
        for seed in range(options.sets):
            share, size = rng.uniform(0.05, 0.35), 10 ** rng.uniform(0.5, 1.5)
            terms = np.array([[1 - share, share], [0, rng.uniform(0, 2) * size], [1, size**2]])
            model = _one_update(gm.IndependentNoise(*terms), width, 3)
            h = rng.normal(size=(1, 10, 3)) / 3**0.5
            ys = np.asarray(gm.simulate(model, 1, key=jax.random.key(seed), inputs=h)[1])
            mean, variance = _over_all_cases(h[0], ys[0], *terms, width)
            one, other = (
                gm.run_filter(filter, model, ys[:, turn], h[:, turn]).means[0]
                for turn in (rng.permutation(10), rng.permutation(10))
            )
            rows.append([np.sum((one - x) ** 2) / variance for x in (mean, other)])
        figures = ", ".join(f"{x:.1g}" for x in np.quantile(rows, [0.5, 0.9], 0).T.ravel())
        print(f"  prediction {width:4} wide, {name:8}{figures}", flush=True)


def sensors(options):
    noise = gm.IndependentNoise([0.7, 0.2, 0.1], [0.0, 5, 20], [1.0, 25, 400])
    model, rng = _one_update(noise, 3.0, 4), np.random.default_rng(0)
    for name, filter in {"EKF()": gm.EKF(), "GSF(8)": gm.GSF(8)}.items():
        built = {}
        for m in (10, 100, 1000):
            h = jnp.asarray(rng.normal(size=(20, m, 4)))
            data = gm.simulate(model, 20, key=jax.random.key(0), inputs=h)[1], h
            run = compile_and_time(lambda *x, f=filter: gm.run_filter(f, model, *x).means, *data)
            built[m] = lambda run=run, data=data: run[0](*data), run[1]
        seconds = take_turns([call for call, _ in built.values()], 9)
        for (m, (_, compiling)), each in zip(built.items(), seconds, strict=True):
            print(
                f"{name}, {m} sensors: {5e4 * each / m:.2f} µs each; compiled in {compiling:.1f} s"
            )


if __name__ == "__main__":
    parts = peers, coverage, exact, berlin, memory, order, sensors
    run_parts(__doc__, *parts, sets=200, first=0, data=Path(drive.DEFAULT_FOLDER))
