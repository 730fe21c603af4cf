"""Timing on a noisy machine: the contenders take turns, and medians are compared."""

import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    compile_seconds: float
    seconds: float
    output: Any


def describe_machine() -> str:
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {device}"


def race(contenders: dict[str, Callable], *args: Any, repeats: int) -> dict[str, Timing]:
    """Trace and compile each function for `args`, then run them in turn, `repeats` times each."""
    compiled, compile_seconds, outputs = {}, {}, {}
    for name, function in contenders.items():
        start = time.perf_counter()
        compiled[name] = jax.jit(function).lower(*args).compile()
        compile_seconds[name] = time.perf_counter() - start
        outputs[name] = jax.block_until_ready(compiled[name](*args))
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, function in compiled.items():
            start = time.perf_counter()
            jax.block_until_ready(function(*args))
            seconds[name].append(time.perf_counter() - start)
    return {
        name: Timing(compile_seconds[name], statistics.median(seconds[name]), outputs[name])
        for name in contenders
    }


def peak_memory(program: str) -> float:
    """The most memory, in GB, that a new process holds while it runs `program`."""
    start = "import jax, resource, gmjax as gm\n"
    end = "\nprint(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    folder = Path(__file__).parent
    printed = subprocess.check_output([sys.executable, "-c", start + program + end], cwd=folder)
    return int(printed.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
