"""What each workaround in `gmjax/_jax` buys: the times without it, over the times with it."""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from support.command import run_parts
from support.timing import compile_and_time, take_turns
from support.tracking import problem, with_history

import gmjax as gm
from gmjax._jax import batch_last, fusion, one_kernel, random, trigonometry

CASES = {
    "EKF": (gm.EKF(), np.float64, None),
    "256 EKFs": (gm.EKF(), np.float32, 256),
    "256 smoothers": (gm.EKF(), np.float64, 256),
    "AGSF(32)": (gm.AGSF(32), np.float32, None),
    "RecursiveAGSF(32)": (gm.RecursiveAGSF(32), np.float64, None),
    "RecursiveAGSF(256)": (gm.RecursiveAGSF(256), np.float32, None),
    "particles": (gm.BootstrapFilter(10_000), np.float32, None),
}


def _jax_uniform(seed, shape, dtype):
    return jax.random.uniform(random.as_key(seed), shape, dtype, jnp.finfo(dtype).eps)


# Each workaround, the plain JAX that it stands for, and the cases that meet it.
PLAIN = {
    one_kernel.one_kernel: (lambda loop, *_: loop(), ("EKF", "256 EKFs", "RecursiveAGSF(32)")),
    batch_last.batched_last: (lambda fn, *arguments: fn(*arguments), ("256 EKFs",)),
    trigonometry.with_polynomials: (lambda fn, like: fn, ("256 EKFs", "AGSF(32)", "particles")),
    fusion._short_sum: (jnp.sum, ("256 EKFs", "AGSF(32)", "RecursiveAGSF(32)")),
    fusion.materialize: (lambda x: x, ("AGSF(32)", "RecursiveAGSF(32)", "particles")),
    fusion.divide_once: (jnp.divide, ("EKF", "256 smoothers")),
    fusion.top_k: (lax.top_k, ("RecursiveAGSF(256)",)),
    random.uniform: (_jax_uniform, ("particles",)),
}


@contextlib.contextmanager
def replaced(old, new):
    """Wherever gmjax has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("gmjax.")]
    with contextlib.ExitStack() as stack:
        for module in modules:
            for name in [name for name, value in vars(module).items() if value is old]:
                stack.enter_context(mock.patch.object(module, name, new))
        yield


def _smoothing(filter, model):
    def run(observations, inputs, key):
        result = gm.run_smoother(filter, model, observations, inputs, key, throw=False)
        return result.means, result.covariances

    return run


def _built(run, data):
    jax.clear_caches()
    compiled, seconds = compile_and_time(lambda *data: run(*data), *data)
    return lambda: compiled(*data), seconds


def workarounds(options):
    print("without it, over with it: time to run; time to compile")
    for case, (filter, dtype, sequences) in CASES.items():
        with jax.enable_x64(dtype == np.float64):
            model, _, data = problem(options.steps, sequences=sequences, dtype=dtype)
            run = (_smoothing if "smoothers" in case else with_history)(filter, model)
            run = jax.vmap(run, (0, None, None)) if sequences else run
            built = {"": _built(run, data)}
            for workaround, (plain, cases) in PLAIN.items():
                if case in cases:
                    with replaced(workaround, plain):
                        built[workaround.__name__] = _built(run, data)
            calls, compiling = zip(*built.values(), strict=True)
            running = take_turns(list(calls), options.repeats)
        print(f"{case}: {1e3 * running[0]:.2f} ms; {compiling[0]:.1f} s")
        for name, a, b in list(zip(built, running, compiling, strict=True))[1:]:
            print(f"  {name:18}{a / running[0]:6.2f}{b / compiling[0]:6.2f}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, workarounds, steps=200, repeats=15)
