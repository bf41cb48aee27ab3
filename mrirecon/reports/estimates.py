"""Means, confidence intervals and paired tests, with seeds and subjects as the independent units."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95


@dataclass(frozen=True)
class MeanEstimate:
    """A mean over `n` volumes or slices. `sd` is the sample standard deviation, which one value does not have."""

    mean: float
    sd: float | None = None
    n: int = 1
    extrapolated: bool = False


def estimate(by_seed: Sequence[Sequence[float]]) -> MeanEstimate | None:
    if not (values := [value for scores in by_seed for value in scores]):
        return None
    sd = statistics.stdev(values) if len(values) > 1 else None
    return MeanEstimate(statistics.fmean(values), sd, max(map(len, by_seed)))


@dataclass(frozen=True)
class Inference:
    """A mean with its confidence interval, and two-sided p-values against zero. Values that are all alike have neither.

    Attributes:
        p: of the t-test that goes with the interval.
        p_wilcoxon: of the signed-rank test over the subjects, which takes the seeds as given.
    """

    mean: float
    interval: tuple[float, float] | None = None
    p: float | None = None
    p_wilcoxon: float | None = None


def infer(values: np.ndarray, ranked: bool = False) -> Inference:
    """From scores or paired differences `(seed, subject)`. `ranked` adds Wilcoxon's test."""
    mean = float(values.mean())
    if not np.ptp(values):
        return Inference(mean)
    from scipy.special import stdtr, stdtrit  # scipy.stats takes a second longer to import

    variance, freedom = _variance_of_the_mean(values)
    half = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * math.sqrt(variance)
    p = float(2 * stdtr(freedom, -abs(mean) / math.sqrt(variance)))
    p_wilcoxon = None
    if ranked and values.shape[1] > 1 and np.ptp(values.mean(0)):
        from scipy.stats import wilcoxon

        p_wilcoxon = float(wilcoxon(values.mean(0)).pvalue)
    return Inference(mean, (mean - half, mean + half), p, p_wilcoxon)


def _variance_of_the_mean(values: np.ndarray) -> tuple[float, float]:
    """And its degrees of freedom: two crossed random effects, with Satterthwaite's approximation.

    A seed moves all subjects together, and a subject all seeds. The variance is (seeds' + subjects' - residual mean
    square) / count, and an effect whose mean square is below the residual one is taken to be absent.
    """
    seeds, subjects = values.shape
    if min(seeds, subjects) == 1:
        return float(values.var(ddof=1)) / values.size, values.size - 1
    by_seed, by_subject = values.mean(1, keepdims=True), values.mean(0, keepdims=True)
    left = (seeds - 1) * (subjects - 1)
    residual = float(np.square(values - by_seed - by_subject + values.mean()).sum()) / left
    effects = [(subjects * by_seed.var(ddof=1), seeds - 1), (seeds * by_subject.var(ddof=1), subjects - 1)]
    terms = [term for term in effects if term[0] > residual]
    terms.append(((1 - len(terms)) * residual, left))
    total, spread = sum(square for square, _ in terms), sum(square**2 / freedom for square, freedom in terms)
    return total / values.size, max(total**2 / spread if spread else 0, min(seeds, subjects) - 1)


def holm(values: Sequence[float | None]) -> list[float | None]:
    """p-values after Holm's correction for their number."""
    order = sorted((value, index) for index, value in enumerate(values) if value is not None)
    corrected, least = list(values), 0.0
    for rank, (value, index) in enumerate(order):
        corrected[index] = least = max(least, min((len(order) - rank) * value, 1))
    return corrected
