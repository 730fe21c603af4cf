"""The results of a Monte-Carlo study, and the table that they print as."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._jax.status import Status


def mean_and_error(values: Float[np.ndarray, " runs"]) -> str:
    """The mean of the runs that did not fail, and its standard error."""
    values = np.asarray(values, float)[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return f"{values.mean():.3g}" if len(values) else "none"
    return f"{values.mean():.3g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


class _Runs:
    """What the results of filters and of trackers have in common."""

    status: Status

    @property
    def num_failed(self) -> int:
        return int(np.count_nonzero(self.status.code))

    def __repr__(self) -> str:
        return repr(Comparison({"": self}))


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult(_Runs):
    """One filter's metrics for each run, averaged over its steps; NaN where the run failed.

    Attributes:
        mse: The mean squared error.
        lpe: The log-probability error: the negative log-density at the true state.
        nees: The normalised estimation error squared.
        status: Each run's fault, if any.
    """

    mse: Float[np.ndarray, " runs"]
    lpe: Float[np.ndarray, " runs"]
    nees: Float[np.ndarray, " runs"]
    status: Status

    def _columns(self) -> dict[str, np.ndarray]:
        return {"MSE": self.mse, "LPE": self.lpe, "NEES": self.nees}


@dataclasses.dataclass(frozen=True, repr=False)
class TrackingResult(_Runs):
    """One tracker's metrics for each run, averaged over its steps; NaN where the run failed.

    Attributes:
        localisation: The squared GOSPA metric's cost of localisation errors.
        missed: Its cost of missed targets.
        false: Its cost of false targets.
        crowded: The fraction of steps at which the tracker ran out of slots or candidates.
        status: Each run's fault, if any.
    """

    localisation: Float[np.ndarray, " runs"]
    missed: Float[np.ndarray, " runs"]
    false: Float[np.ndarray, " runs"]
    crowded: Float[np.ndarray, " runs"]
    status: Status

    @property
    def gospa(self) -> Float[np.ndarray, " runs"]:
        """The root mean square of the GOSPA metric over each run's steps."""
        return np.sqrt(self.localisation + self.missed + self.false)

    def _columns(self) -> dict[str, np.ndarray]:
        parts = {name: values for name, values in vars(self).items() if name != "status"}
        return {"GOSPA": self.gospa} | parts


class Comparison(dict[str, Any]):
    """The results of several filters on the same runs, by name. It prints as a table."""

    def __repr__(self) -> str:
        header = ["", "runs", "failed"]
        rows = [header]
        for name, result in self.items():
            columns = result._columns()
            header[3:] = columns
            means = map(mean_and_error, columns.values())
            rows.append([name, str(len(result.status.code)), str(result.num_failed), *means])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def from_table(
    names: list[str] | None, table: Float[np.ndarray, "runs filters columns"], result_type: type
) -> Any:
    """The result, or one for each name. The columns are the metrics, the fault and its step."""
    results = [
        result_type(*metrics, Status(code.astype(np.int32), step.astype(np.int32)))
        for *metrics, code, step in table.transpose(1, 2, 0)
    ]
    return results[0] if names is None else Comparison(zip(names, results, strict=True))
