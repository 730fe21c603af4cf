"""Tables I to III of the AGSF paper, measured, beside the paper's figures and our default.

Tables I and III are Experiment A (tracking), and Table II is Experiment B (volatility).
"""

import argparse
import functools
import re

import equinox as eqx
import jax
import numpy as np
from support.accuracy import mean_and_error, score
from support.agsf_paper import TABLE_I, TABLE_II, TABLE_III
from support.timing import describe_machine

import gmjax as gm

OURS_A = [("default", 8), ("default", 32), ("linearised", 32)]
OURS_B = [("default", 10), ("nine splits", 10)]
NOISES = (2.5, 0.025, 2.5e-5)


def make_filter(family, size, update_rho):
    rule = gm.Unscented() if family.startswith("U-") else gm.Linearized()
    if family == "default":
        return gm.AGSF(size)
    if family == "linearised":
        return gm.AGSF(size, rule=gm.Linearized())
    if family == "nine splits":
        return gm.AGSF(size, update_splits=9)
    if family == "BPF":
        return gm.BootstrapFilter(size)
    if family == "APF":
        return gm.AuxiliaryFilter(size, defensive_share=0)
    if family.endswith("-GSF"):
        return gm.GSF(size, rule)
    return gm.AGSF(size, 5, 5, 0.9, update_rho, rule, gm.RandomSplit(), gm.Resample())


def num_runs(family, size, most):
    """Rows that would take many minutes get fewer runs."""
    if size >= 100_000:
        return min(most, 3)
    if size >= 10_000 or (size >= 1000 and family.endswith("GSF")):
        return min(most, 10)
    return most


def print_rows(title, problem, paper, ours, update_rho, options):
    print(f"\n{title}")
    header = (
        f"{'runs':>5}{'failed':>7}{'MSE':>22}{'paper':>9}{'LPE':>22}{'median':>10}{'paper':>10}"
    )
    print(f"{'':16}{header}")
    model, inputs = problem
    rows = {**paper, **dict.fromkeys(ours, (np.nan, np.nan))}
    for (family, size), figures in rows.items():
        label = f"{family} {size}"
        if not re.search(options.rows, label):
            continue
        runs = num_runs(family, size, options.runs)
        filter = make_filter(family, size, update_rho)
        scores = score(filter, model, inputs, len(inputs), runs, options.seed)
        mse, lpe = ("" if np.isnan(x) else f"{x:.3g}" for x in figures)
        print(
            f"{label:16}{runs:5}{scores.num_failed:7}{mean_and_error(scores.mse):>22}{mse:>9}"
            f"{mean_and_error(scores.lpe):>22}{np.nanmedian(scores.lpe):10.3g}{lpe:>10}",
            flush=True,
        )


def experiment_a(name, acceleration, table, options):
    for column, noise in enumerate(NOISES):
        paper = {row: figures[2 * column : 2 * column + 2] for row, figures in table.items()}
        title = f"Table {name}: a = {acceleration}, σ² = {noise}"
        problem = gm.problems.maneuvering_target(acceleration, noise)
        print_rows(title, problem, paper, OURS_A, 0.9, options)


@eqx.filter_jit
def mean_update_rho(filter, model, inputs, key):
    """At each step of one run, the update's rho averaged over the components."""

    def step(state, now):
        y, u = now
        state = filter.predict(model, state, u, key=key)
        rho = filter.chosen_rho(model, state, u, update=True).mean()
        return filter.update(model, state, y, u, key=key)[0], rho

    observations = gm.simulate(model, len(inputs), key=key, inputs=inputs)[1]
    return jax.lax.scan(step, filter.init(model), (observations, inputs))[1]


def experiment_b(options):
    model, inputs = problem = gm.problems.switching_volatility()
    print_rows("Table II", problem, TABLE_II, OURS_B, gm.AdaptiveRho(), options)
    paper = {row: (np.nan, np.nan) for row in TABLE_II if row[0] == "L-AGSF" and row[1] <= 100}
    problem = gm.problems.switching_volatility(noise_mean=0)
    print_rows("Table II with a noise mean of 0", problem, paper, [], gm.AdaptiveRho(), options)
    filter = make_filter("L-AGSF", 10, gm.AdaptiveRho())
    rho = mean_update_rho(filter, model, inputs, jax.random.key(options.seed))
    linear, volatile = (rho[inputs == phase].mean() for phase in (0, 1))
    print(
        f"\nL-AGSF 10, the update's rho: {linear:.2f} while linear, {volatile:.2f} while volatile"
    )


def main():
    tables = {
        "I": functools.partial(experiment_a, "I", 0.5, TABLE_I),
        "II": experiment_b,
        "III": functools.partial(experiment_a, "III", 0.05, TABLE_III),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--rows", default="", help="only rows that match, such as 'default|BPF'")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="5 runs of a few small rows")
    options = parser.parse_args()
    if options.quick:
        options.runs, options.rows = (
            5,
            options.rows or r"L-GSF 10?$|BPF 100$|L-AGSF 10$|default (8|10)$",
        )
    print(f"{describe_machine()}; float32; mean ± standard error over the runs that did not fail")
    for name in options.tables:
        tables[name](options)


if __name__ == "__main__":
    main()
