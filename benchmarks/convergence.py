"""How close each filter comes to the exact posterior, and in what time. All in float64."""

import time
import warnings
from pathlib import Path

import jax
import numpy as np
from support import exact
from support.accuracy import mean_and_error, score
from support.command import run_parts
from support.hard_problems import PROBLEMS, WITH_REFERENCE, model_and_inputs, reference, simulated
from support.timing import race, working_memory

import gmjax as gm

PARTICLES = (1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000)


def runner(filter, model, inputs, **options):
    return lambda ys, key: gm.run_filter(filter, model, ys, inputs, key, throw=False, **options)


def errors(name, run):
    """For each run, the excess error, and the mean error of the steps' log-likelihoods."""
    rows = []
    for i in range(PROBLEMS[name].runs):
        result, truth = run(simulated(name, i)[1], jax.random.key(i)), reference(name, i)
        excess = truth.excess_error(result.means, PROBLEMS[name].scored)
        rows.append((excess, np.abs(result.log_likelihoods - truth.log_likelihoods).mean()))
    return np.nan_to_num(rows, nan=np.inf, posinf=np.inf).T


def time_runs(runs: dict) -> dict:
    """Median seconds, by (problem, label). The time depends on the data, so it takes nine runs."""
    seconds = {label: [] for label in runs}
    for i in range(9):
        for label, run in runs.items():
            data = simulated(label[0], i)[1], jax.random.key(i)
            start = time.perf_counter()
            jax.block_until_ready(run(*data))
            seconds[label].append(time.perf_counter() - start)
    return {label: np.median(times) for label, times in seconds.items()}


def rivals(name):
    """Each family's filters by size, but for the bootstrap filter."""
    families = {
        "RecursiveAGSF": {size: gm.RecursiveAGSF(size) for size in (8, 32, 128)},
        "AGSF": {size: gm.AGSF(size) for size in (32, 256)},
        "EKF": {1: gm.EKF()},
        "UKF": {1: gm.UKF()},
        "GSF": {32: gm.GSF(32)},
        "AuxiliaryFilter": {10_000: gm.AuxiliaryFilter(10_000)},
        "ProgressiveFilter": {8: gm.ProgressiveFilter(8)},
        "BlobFilter": {64: gm.BlobFilter(np.diag(PROBLEMS[name].blob), 64)},
    }
    return families | ({"MomentFilter": {3: gm.MomentFilter()}} if name == "growth" else {})


def measure(name):
    """The seconds and the median excess error of each (family, size)."""
    model, inputs = model_and_inputs(name)
    data, compiled, compiling, found = (simulated(name, 0)[1], jax.random.key(0)), {}, {}, {}

    def add(label, filter):
        start = time.perf_counter()
        compiled[label] = jax.jit(runner(filter, model, inputs)).lower(*data).compile()
        compiling[label] = time.perf_counter() - start
        found[label] = errors(name, compiled[label])
        return np.median(found[label][0])

    for family, filters in rivals(name).items():
        for size, filter in filters.items():
            add((family, size), filter)
    ours, match = ("RecursiveAGSF", 32), None
    for size in PARTICLES:
        error = add(("BootstrapFilter", size), gm.BootstrapFilter(size))
        if match is None and error <= np.median(found[ours][0]):
            match = "BootstrapFilter", size
        if match and size >= 50_000:
            break
    seconds = {
        label: t for (_, label), t in time_runs({(name, x): compiled[x] for x in found}).items()
    }
    print(f"\n{name}: median and worst excess error; log-likelihood error; run; compile")
    for label, (excess, likelihood) in found.items():
        print(
            f"  {label[0]:18}{label[1]:8}{np.median(excess):10.2g}{excess.max():9.2g}"
            f"{np.median(likelihood):9.2g}{1e3 * seconds[label]:9.1f} ms"
            f"{compiling[label]:6.1f} s"
        )
    if match:
        ratio = seconds[match] / seconds[ours]
        print(f"  {match[1]:,} particles match 32 components, in {ratio:.2g} times the time")
    jax.clear_caches()
    return {label: (seconds[label], np.median(found[label][0])) for label in found}


def frontier(options):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for ax, name in zip(figure.subplots(2, 2).flat, WITH_REFERENCE[:4], strict=True):
        points = measure(name)
        families = [*rivals("growth"), "BootstrapFilter"]
        for family, marker, colour in zip(families, "osv^Dx*P+.", range(10), strict=True):
            rows = [(1e3 * t, e) for (kind, _), (t, e) in points.items() if kind == family]
            width = 2.5 if family == "RecursiveAGSF" else 1
            style = {"marker": marker, "color": f"C{colour}", "linewidth": width, "label": family}
            ax.loglog(*np.reshape(rows, (-1, 2)).T, **style)
        ax.set(title=name, xlabel="time of one run (ms)", ylabel="median excess error")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(options.picture, dpi=100)


def updates(options):
    print("one update: mean, standard deviation and log evidence")
    for name, (fn, p, r, y) in exact.SENSORS.items():
        model = exact.sensor_model(fn, p, r)
        print(f"  {name:12}grid", *(f"{x:7.3f}" for x in exact.one_update(fn, p, r, y)), end="")
        for filter in (gm.RecursiveAGSF(), gm.AGSF(32)):
            result = gm.run_filter(filter, model, [y])
            found = result.means[0, 0], result.covariances[0, 0, 0] ** 0.5, result.log_likelihood
            print(f"  {type(filter).__name__}", *(f"{x:7.3f}" for x in found), end="")
        print(flush=True)


def keeping_track(options):
    """A run is overconfident if it fails, or if its last state has a NEES above 50."""
    filters = {
        "UKF()": gm.UKF(),
        "AGSF(32)": gm.AGSF(32),
        "RecursiveAGSF(32)": gm.RecursiveAGSF(32),
        "BootstrapFilter(100_000)": gm.BootstrapFilter(100_000),
    }
    for name in ("bearings", "orbit"):
        print(f"{name}: overconfident runs; median log-likelihood, NEES and LPE; error of the")
        print("  last position: median, worst, and the median of the overconfident runs")
        for label, filter in filters.items():
            run, rows = runner(filter, *model_and_inputs(name), save="densities"), []
            for i in range(PROBLEMS[name].runs):
                states, observations = simulated(name, i)
                result = run(observations, jax.random.key(i))
                nees = gm.nees(result, states, average=False)
                miss = np.linalg.norm((result.means - states)[-1, :2])
                scores = -result.log_likelihood, nees.mean(), gm.lpe(result, states)
                rows.append((nees[-1], *scores, miss))
            last, *rest, misses = np.nan_to_num(rows, nan=np.inf, posinf=np.inf).T
            own = np.median(misses[last > 50]) if np.any(last > 50) else np.nan
            figures = *np.median(rest, 1) * [-1, 1, 1], np.median(misses), misses.max(), own
            print(
                f"  {label:26}{np.sum(last > 50):3} of {len(last)}",
                *(f"{x:10.4g}" for x in figures),
                flush=True,
            )


def lost_runs(options):
    """A run is lost if its error in the last ten steps is over ten times the median run's."""
    cases = [
        ("elevation", "RecursiveAGSF(32)", gm.RecursiveAGSF(32)),
        ("elevation", "BootstrapFilter(10_000)", gm.BootstrapFilter(10_000)),
        ("inertial", "RecursiveAGSF(32)", gm.RecursiveAGSF(32)),
    ]
    for name, label, filter in cases:
        run, errors, flags = runner(filter, *model_and_inputs(name)), [], []
        for i in range(1000, 2000):
            states, observations = simulated(name, i)
            result = run(observations, jax.random.key(i))
            errors.append(np.linalg.norm(np.asarray(result.means - states)[-10:, :2]))
            flags.append(bool(result.inaccurate))
        lost, flags = ~(np.array(errors) <= 10 * np.nanmedian(errors)), np.array(flags)
        print(
            f"{name}, {label}: {lost.sum()} of {len(lost)} lost, {np.sum(lost & flags)} of them "
            f"flagged; {np.sum(flags & ~lost)} others flagged",
            flush=True,
        )


def paper(options):
    print("Tsampourakis and Elvira's experiments: mean MSE, median MSE and mean LPE")
    cases = {f"A, variance {v}": gm.problems.maneuvering_target(0.5, v) for v in (0.025, 2.5)}
    for name, (model, inputs) in (cases | {"B": gm.problems.switching_volatility()}).items():
        found = score(gm.RecursiveAGSF(), model, inputs, len(inputs), options.runs, 0)
        print(
            f"  {name:20}{mean_and_error(found.mse):>16}{np.nanmedian(found.mse):8.3g}"
            f"{mean_and_error(found.lpe):>16}; {found.num_failed} of {options.runs} failed",
            flush=True,
        )


def costs(options):
    model, inputs = model_and_inputs("elevation")
    data = simulated("elevation", 0)[1], jax.random.key(0)
    for size in (32, 128, 512):
        memory = working_memory(runner(gm.RecursiveAGSF(size), model, inputs, save="last"), *data)
        print(f"{size} components on elevation: working memory {memory / 1e6:.2f} MB")
    run = runner(gm.RecursiveAGSF(), model, inputs)
    batch = np.stack([simulated("elevation", i)[1] for i in range(16)])
    contenders = {
        "in turn": lambda ys: jax.lax.map(lambda y: run(y, None).means, ys),
        "under vmap": jax.vmap(lambda y: run(y, None).means),
    }
    for name, timing in race(contenders, batch, repeats=3).items():
        print(f"16 runs {name}: {timing.seconds:.2f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # untuned.py counts them.
    warnings.simplefilter("ignore", gm.AccuracyWarning)
    parts = frontier, updates, keeping_track, lost_runs, paper, costs
    run_parts(__doc__, *parts, runs=40, picture=Path("frontier.png"))
