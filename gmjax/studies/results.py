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

    def _counts(self) -> dict[str, str]:
        return {"runs": str(len(self.status.code)), "failed": str(self.num_failed)}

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
        inaccurate: 1 for a run that would give an `AccuracyWarning`, and otherwise 0. It is NaN for
            a run from a checkpoint that did not record it.
    """

    mse: Float[np.ndarray, " runs"]
    lpe: Float[np.ndarray, " runs"]
    nees: Float[np.ndarray, " runs"]
    status: Status
    inaccurate: Float[np.ndarray, " runs"] | None = None

    @property
    def num_inaccurate(self) -> int:
        return 0 if self.inaccurate is None else int(np.nansum(self.inaccurate))

    def _counts(self) -> dict[str, str]:
        is_complete = self.inaccurate is not None and not np.isnan(self.inaccurate).any()
        return super()._counts() | {"warned": f"{self.num_inaccurate}{'' if is_complete else '?'}"}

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
            means = {key: mean_and_error(values) for key, values in result._columns().items()}
            cells = result._counts() | means
            header[1:] = cells
            rows.append([name, *cells.values()])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def from_table(
    names: list[str] | None, table: Float[np.ndarray, "runs filters columns"], result_type: type
) -> Any:
    """The result, or one for each name.

    The columns are the metrics, the fault and its step and, for a filter, `inaccurate`.
    """
    num_metrics = [field.name for field in dataclasses.fields(result_type)].index("status")
    results = []
    for columns in table.transpose(1, 2, 0):
        metrics, fault, flags = np.split(columns, [num_metrics, num_metrics + 2])
        results.append(result_type(*metrics, Status(*fault.astype(np.int32)), *flags))
    return results[0] if names is None else Comparison(zip(names, results, strict=True))
