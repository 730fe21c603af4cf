"""The ensemble filters on the Lorenz models, in float64. RMSE is a mean over time, as DAPPER's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from support.command import run_parts
from support.timing import peak_memory, race, take_turns

import gmjax as gm

KEY = jax.random.key(0)


def _means(filter, model, ys):
    return gm.run_filter(filter, model, ys, key=KEY, save="variances", throw=False).means


def _rmse(means, states):
    """After the first fifth of the steps."""
    return float(np.sqrt(np.mean((means - states) ** 2, 1))[len(states) // 5 :].mean())


def _compare(filters, model, steps, seeds):
    runs = [gm.simulate(model, steps, key=jax.random.key(seed)) for seed in seeds]
    contenders = {name: functools.partial(_means, f, model) for name, f in filters.items()}
    for name, timing in race(contenders, runs[0][1], repeats=1).items():
        errors = [_rmse(timing.call(ys), states) for states, ys in runs]
        print(
            f"{name:28}median {np.median(errors):.3f}, worst {max(errors):.3f}; "
            f"{1e3 * timing.seconds / steps:.3g} ms a step",
            flush=True,
        )


def lorenz63(options):
    filters = {"EnKF(100, 1.01)": gm.EnKF(100, 1.01), "EnGMF(100)": gm.EnGMF(100)}
    _compare(filters, gm.problems.observed_lorenz63(), 2000, range(8))


def lorenz96(options):
    filters = {
        "EnKF(40, 1.06)": gm.EnKF(40, 1.06),
        "EnKF(20, 1.05, 6)": gm.EnKF(20, 1.05, 6),
        "EnGMF(40, None, 6), 1.05": gm.EnGMF(40, None, 6, inflation=1.05),
    }
    _compare(filters, gm.problems.observed_lorenz96(), 1000, range(4))


def large(options):
    for d in (1000, 10_000):
        print(f"{d:,} states")
        _compare(
            {"EnKF(40, 1.04, 6)": gm.EnKF(40, 1.04, 6)}, gm.problems.observed_lorenz96(d), 100, [0]
        )
        program = f"""
jax.config.update("jax_enable_x64", True)
model, key = gm.problems.observed_lorenz96({d}), jax.random.key(0)
ys = gm.simulate(model, 20, key=key)[1]
gm.run_filter(gm.EnKF(40, 1.04, 6), model, ys, key=key, save="variances")"""
        print(f"  the process peaks at {peak_memory(program):.2f} GB")


def against_cuthbert(options):
    import cuthbert
    from cuthbert.ensemble_kalman import ensemble_kalman_filter

    model = gm.problems.observed_lorenz96()
    states, ys = gm.simulate(model, 1000, key=KEY)
    peer = ensemble_kalman_filter.build_filter(
        lambda key: model.prior.means[0] + jax.random.normal(key, (40,)),
        lambda _: lambda x, key: model.dynamics.fn(x, None),
        lambda y: (lambda x: x, jnp.eye(40), y),
        40,
        inflation=0.06,
    )

    def theirs(ys):
        return cuthbert.filter(peer, ys, peer.init_prepare(key=KEY), key=jax.random.key(1)).mean[1:]

    we, they = race(
        {0: functools.partial(_means, gm.EnKF(40, 1.06), model), 1: theirs}, ys, repeats=7
    ).values()
    errors = [round(_rmse(timing.output, states), 3) for timing in (we, they)]
    print(f"{they.seconds / we.seconds:.1f} times cuthbert's speed; RMSE {errors}")


def against_dapper(options):
    """Its own model and its own loop, without its statistics."""
    from dapper.da_methods.ensemble import EnKF_analysis, post_process
    from dapper.mods.Lorenz96.sakov2008 import HMM

    model = gm.problems.observed_lorenz96()
    states, ys = map(np.asarray, gm.simulate(model, 1000, key=KEY))

    def theirs():
        members, means = np.array(model.prior.sample(40, key=KEY)), []
        for t, y in enumerate(ys):
            members = HMM.Dyn(members, 0.05 * t, 0.05)
            members = EnKF_analysis(members, HMM.Obs(t)(members), HMM.Obs(t).noise, y, "PertObs")
            members = post_process(members, 1.06, False)
            means.append(members.mean(0))
        return np.array(means)

    ours = functools.partial(_means, gm.EnKF(40, 1.06), model, ys)
    errors = [round(_rmse(run(), states), 3) for run in (ours, theirs)]
    we, they = take_turns([ours, theirs], 7)
    print(f"{they / we:.1f} times DAPPER's speed; RMSE {errors}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, lorenz63, lorenz96, large, against_cuthbert, against_dapper)
