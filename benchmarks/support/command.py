"""The command line of a benchmark that has several parts."""

import argparse
from collections.abc import Callable

from support.timing import describe_machine


def run_parts(description: str, *parts: Callable, **defaults) -> None:
    """Call the parts that `--parts` names, or all. Each of `defaults` becomes an option."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    print(describe_machine(), flush=True)
    for name in options.parts:
        named[name](options)
