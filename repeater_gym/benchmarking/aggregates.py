"""Figures over many runs, as Agarwal and others recommend ("Deep RL at the edge of the statistical
precipice", 2021): the interquartile mean, with a stratified bootstrap's interval."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from repeater_gym.batch.resumable_csv import Row

_RESAMPLES = 20_000
_NEAR = 0.01


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """Along the last axis, the mean of what is left without the lowest and the highest quarter."""
    cut, count = scores.shape[-1] // 4, scores.shape[-1]
    return np.sort(scores)[..., cut : count - cut].mean(axis=-1)


def iqm_and_interval(scores: np.ndarray) -> tuple[float, tuple[float, float]]:
    """Of seeds × tasks, with NaN for no run. Each task's seeds are drawn again on their own."""
    tasks = [column[~np.isnan(column)] for column in scores.T]
    iqm = float(interquartile_mean(np.concatenate(tasks)))
    if max(map(len, tasks)) == 1:  # one seed says nothing of the spread
        return iqm, (0.0, math.inf)
    generator = np.random.default_rng(0)
    resamples = max(min(_RESAMPLES, 2**24 // scores.size), 1_000)
    drawn = np.hstack([generator.choice(runs, (resamples, len(runs))) for runs in tasks])
    low, high = np.quantile(interquartile_mean(drawn), [0.025, 0.975]).tolist()
    return iqm, (low, high)


def steps_to_1_percent(rows: Sequence[Row]) -> float | None:
    """The median step of the first point after which the gap stays under 1%, or inf."""

    def of_run(row: Row) -> float:
        first = math.inf
        for steps, gap in reversed([*zip(row["curve_steps"], row["curve_gaps"], strict=False)]):
            if not gap < _NEAR:
                break
            first = steps
        return first

    runs = [row for row in rows if row.get("curve_steps") and row["reference"] == "optimal"]
    return statistics.median(map(of_run, runs)) if runs else None
