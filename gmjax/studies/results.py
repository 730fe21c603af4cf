"""What a Monte-Carlo study finds."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._checks.status import Status

METRICS = ("mse", "lpe", "nees")


def mean_and_error(values: Float[np.ndarray, " runs"]) -> str:
    """The mean of the runs that did not fail, and its standard error."""
    values = np.asarray(values, float)[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return f"{values.mean():.3g}" if len(values) else "none"
    return f"{values.mean():.3g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult:
    """One filter's metrics for each run, averaged over its steps; NaN where the run failed."""

    mse: Float[np.ndarray, " runs"]
    lpe: Float[np.ndarray, " runs"]
    nees: Float[np.ndarray, " runs"]
    status: Status

    @property
    def num_failed(self) -> int:
        return int(np.count_nonzero(self.status.code))

    def __repr__(self) -> str:
        return repr(Comparison({"": self}))


class Comparison(dict[str, StudyResult]):
    """The results of several filters on the same runs, by name. It prints as a table."""

    def __repr__(self) -> str:
        rows = [["", "runs", "failed", *map(str.upper, METRICS)]]
        for name, result in self.items():
            means = (mean_and_error(getattr(result, metric)) for metric in METRICS)
            rows.append([name, str(len(result.mse)), str(result.num_failed), *means])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def from_table(
    names: list[str] | None, table: Float[np.ndarray, "runs filters 5"]
) -> StudyResult | Comparison:
    """Each run's row holds, for each filter, the three metrics, the fault and its step."""
    results = [
        StudyResult(mse, lpe, nees, Status(code.astype(np.int32), step.astype(np.int32)))
        for mse, lpe, nees, code, step in table.transpose(1, 2, 0)
    ]
    return results[0] if names is None else Comparison(zip(names, results, strict=True))
