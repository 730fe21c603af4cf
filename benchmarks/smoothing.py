"""Smoothers: accuracy against grids and the truth, time, and memory. All in float64."""

import functools

import jax
import numpy as np
from support import exact, hard_problems, robot_logs
from support.command import run_parts
from support.timing import race, working_memory

import gmjax as gm

KEY = jax.random.key(1)


def growth(options):
    """The median and the worst excess error against a grid smoother."""
    (model, inputs), recursive = hard_problems.model_and_inputs("growth"), gm.RecursiveAGSF(32)

    def smoother(filter):
        return lambda ys: gm.run_smoother(filter, model, ys, inputs, KEY).means

    contenders = {
        "RecursiveAGSF(32)": smoother(recursive),
        "its 1,000 paths": lambda ys: gm.sample_paths(
            recursive, model, ys, 1000, inputs, key=KEY
        ).mean(0),
        "1,000 particles": smoother(gm.BootstrapFilter(1000)),
        "10,000 particles": smoother(gm.BootstrapFilter(10_000)),
        "UKF": smoother(gm.UKF()),
    }
    runs = [hard_problems.simulated("growth", run)[1] for run in range(options.runs)]
    truths = [exact.smoothed_on_a_line(model, ys, inputs, size=700) for ys in runs]
    for name, timing in race(contenders, runs[0], repeats=5).items():
        errors = [t.excess_error(timing.call(ys), 1) for t, ys in zip(truths, runs, strict=True)]
        print(f"{name:20}{np.median(errors):9.4f}{max(errors):9.4f}{1e3 * timing.seconds:8.1f} ms")


def _against_truth(filter, model, inputs, states, ys):
    result = gm.run_smoother(filter, model, ys, inputs, throw=False)
    errors = [((r.means - states)[:, :2] ** 2).sum(1).mean() for r in (result.filtered, result)]
    return *errors, gm.nees(result.filtered, states), gm.nees(result, states)


def tracks(options):
    """The first two coordinates' MSE and the whole state's NEES, filtered and smoothed."""
    for name in ("ranges", "bearings", "elevation", "Lorenz-63", "orbit"):
        score = jax.jit(
            functools.partial(
                _against_truth, gm.RecursiveAGSF(32), *hard_problems.model_and_inputs(name)
            )
        )
        rows = np.array([score(*hard_problems.simulated(name, run)) for run in range(32)])
        for label, row in (("mean", rows.mean(0)), ("median", np.median(rows, 0))):
            print(
                f"{name:10}{label:7} MSE {row[0]:.3g} to {row[1]:.3g}, "
                f"NEES {row[2]:.3g} to {row[3]:.3g}"
            )


def robots(options):
    """Position RMSE during start-up and after it, in float32."""
    with jax.enable_x64(False):
        filters = {
            "EKF": gm.EKF(),
            "IEKS": gm.GSF(1, gm.Iterated()),
            "RecursiveAGSF(32)": gm.RecursiveAGSF(32),
        }
        for name in robot_logs.START_UP:
            log = robot_logs.load(name)
            for label, filter in filters.items():
                result = gm.run_smoother(filter, log.model, log.ranges, log.inputs)
                before, after = (np.round(log.rmse(r.means), 3) for r in (result.filtered, result))
                print(f"{name:10}{label:18} filtered {before}, smoothed {after}", flush=True)


def cost(options):
    """A smoother's time over its filter's."""
    for name, filter in (
        ("ranges", gm.EKF()),
        ("ranges", gm.AGSF(32)),
        ("ranges", gm.RecursiveAGSF(32)),
        ("growth", gm.RecursiveAGSF(32)),
        ("growth", gm.BootstrapFilter(10_000)),
    ):
        model, inputs = hard_problems.model_and_inputs(name)
        contenders = {
            run: lambda ys, run=run, f=filter, m=model, u=inputs: run(f, m, ys, u, KEY)
            for run in (gm.run_filter, gm.run_smoother)
        }
        alone, both = race(contenders, hard_problems.simulated(name, 0)[1], repeats=15).values()
        print(
            f"{name:8}{type(filter).__name__:16}{both.seconds / alone.seconds:5.1f} times; "
            f"{1e3 * both.seconds:.1f} ms, compiled in {both.compile_seconds:.1f} s",
            flush=True,
        )


def against_dynamax(options):
    from support import peers

    model, inputs = gm.problems.maneuvering_target(0.05)
    ys = jax.vmap(lambda key: gm.simulate(model, 500, key=key, inputs=inputs)[1])(
        jax.random.split(KEY, 256)
    )

    def ours(ys):
        result = gm.run_smoother(gm.EKF(), model, ys, inputs)
        return result.means, result.covariances, result.filtered.means, result.filtered.covariances

    first = gm.EKF().predict(model, gm.EKF().init(model), inputs[0]).density
    contenders = {"gmjax": ours, "dynamax": peers.dynamax_smoother(model, first, inputs)}
    we, they = race({name: jax.vmap(f) for name, f in contenders.items()}, ys, repeats=5).values()
    gap = np.nanmedian(np.abs(we.output[0] - they.output[0]))
    print(f"256 smoothers: {they.seconds / we.seconds:.1f} times dynamax's speed; gap {gap:.0e}")
    print(
        f"  {we.seconds:.2f} s; compiled in {we.compile_seconds:.1f} s "
        f"against {they.compile_seconds:.1f} s"
    )


def memory(options):
    for steps in (10_000, 100_000):
        model, inputs = gm.problems.range_only(steps)
        run = functools.partial(gm.run_smoother, gm.RecursiveAGSF(32), model)
        print(
            f"{steps:,} steps: "
            f"{working_memory(run, np.ones(steps), inputs) / 1e6:.0f} MB of working memory"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, growth, tracks, robots, cost, against_dynamax, memory, runs=16)
