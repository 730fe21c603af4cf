"""Timing on a noisy machine: the contenders take turns, and medians are compared."""

import functools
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
    memory: int
    output: Any
    call: Callable


def describe_machine() -> str:
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {device}"


def compile_and_time(function: Callable, *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    return compiled, time.perf_counter() - start


def working_memory(function: Callable, *args: Any) -> int:
    """The bytes that XLA sets aside for a call, beyond its arguments and results."""
    return compile_and_time(function, *args)[0].memory_analysis().temp_size_in_bytes


def take_turns(calls: list[Callable], repeats: int) -> list[float]:
    """The median seconds of functions without arguments."""
    seconds: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats):
        for call, times in zip(calls, seconds, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in seconds]


def race(contenders: dict[Any, Callable], *args: Any, repeats: int) -> dict[Any, Timing]:
    """Trace and compile each function for `args`, then run them in turn, `repeats` times each."""
    built = {name: compile_and_time(function, *args) for name, function in contenders.items()}
    outputs = {name: jax.block_until_ready(built[name][0](*args)) for name in built}
    calls = [functools.partial(compiled, *args) for compiled, _ in built.values()]
    seconds = dict(zip(built, take_turns(calls, repeats), strict=True))
    return {
        name: Timing(
            compiling,
            seconds[name],
            compiled.memory_analysis().temp_size_in_bytes,
            outputs[name],
            compiled,
        )
        for name, (compiled, compiling) in built.items()
    }


def peak_memory(program: str) -> float:
    """The most memory, in GB, that a new process holds while it runs `program`.

    A child inherits its parent's peak, so it is started from a small process in between.
    """
    start = "import jax, resource, gmjax as gm\n"
    end = "\nprint(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    folder = Path(__file__).parents[1]
    relay = [sys.executable, "-c", "import subprocess, sys; subprocess.check_call(sys.argv[1:])"]
    command = [*relay, sys.executable, "-c", start + program + end]
    printed = subprocess.check_output(command, cwd=folder)
    return int(printed.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
