"""Navigate by height over a real elevation map, or track one target or many."""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import targets, terrain, tracking

_DEMOS: dict[str, Any] = {
    "inertial": terrain.INERTIAL,
    "targets": targets,
    "terrain": terrain.TERRAIN,
    "tracking": tracking,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m gmjax.demo", description=__doc__)
    parser.add_argument("problem", nargs="?", choices=_DEMOS, help="default: inertial")
    parser.add_argument("--output", type=Path, default=Path("gmjax-demo.png"), help="the picture")
    parser.add_argument("--runs", type=int, default=20, help="simulated runs (default: 20)")
    parser.add_argument(
        "--steps", type=int, help="default: 80; targets, 81; terrain, 60; tracking, 500"
    )
    parser.add_argument("--components", type=int, help="default: 32; for terrain, 128")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name, least in (("runs", 2), ("steps", 1), ("components", 1)):
        if (value := getattr(options, name)) is not None and value < least:
            parser.error(f"--{name} must be at least {least}")
    if not options.output.parent.is_dir():
        parser.error(f"--output: the folder {options.output.parent} does not exist")

    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        missing = "The map and the picture need matplotlib, which the `plot` extra installs."
        if options.problem in ("inertial", "terrain"):
            parser.error(missing)
        print(missing)
    demo = _DEMOS[options.problem or ("inertial" if can_plot else "tracking")]
    demo.run(
        options.runs,
        options.steps or demo.STEPS,
        options.components or demo.COMPONENTS,
        options.seed,
        options.output if can_plot else None,
    )
    if can_plot:
        print(f"Saved {options.output}")
