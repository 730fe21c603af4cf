"""Locate two real robots from odometry and radio ranges, and compare with ground truth."""

import argparse
from pathlib import Path

import jax
import numpy as np
from support import robot_logs
from support.timing import describe_machine, race

import gmjax as gm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=robot_logs.DEFAULT_FOLDER)
    parser.add_argument("--float64", action="store_true", help="the default is float32")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    dtype = np.float64 if options.float64 else np.float32
    try:
        logs = {name: robot_logs.load(name, options.folder, dtype) for name in robot_logs.START_UP}
    except (OSError, ValueError) as error:
        parser.error(str(error))

    filters = {
        "EKF": gm.EKF(),
        "UKF": gm.UKF(),
        "GSF(32)": gm.GSF(32),
        "AGSF(8)": gm.AGSF(8),
        "AGSF(32)": gm.AGSF(32),
        "Recursive": gm.RecursiveAGSF(32),
    }
    contenders = {
        name: lambda *args, filter=filter: gm.run_filter(filter, *args)
        for name, filter in filters.items()
    }
    print(f"{describe_machine()}; {dtype.__name__}; position RMSE in metres")
    for name, log in logs.items():
        print(f"\n{name}, {len(log.ranges)} rows")
        print(
            f"{'':10}{'start-up':>10}{'after':>9}{'log-lik.':>11}{'compile (s)':>13}{'run (s)':>9}"
        )
        timings = race(contenders, log.model, log.ranges, log.inputs, repeats=options.repeats)
        for label, (compile_seconds, seconds, _, result, _) in timings.items():
            start_up, after = log.rmse(result.means)
            print(
                f"{label:10}{start_up:10.3f}{after:9.4f}{result.log_likelihood:11.2f}"
                f"{compile_seconds:13.1f}{seconds:9.3f}"
            )


if __name__ == "__main__":
    main()
