"""Whether chains have mixed."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

from .._core.checks import Array

MIN_SAMPLES = 8
MOST_R_HAT, FEWEST_EFFECTIVE = 1.05, 100


class ChainDiagnostics(NamedTuple):
    """For each named quantity, the worst R-hat and effective sample size among its entries."""

    r_hat: dict[str, float]
    effective_sample_size: dict[str, float]

    def complaint(self) -> str | None:
        """What is wrong, if anything is."""
        name, r_hat = max(self.r_hat.items(), key=lambda item: item[1])
        if r_hat > MOST_R_HAT:
            return f"R-hat is {r_hat:.2f} for {name}, and should be at most {MOST_R_HAT}"
        name, size = min(self.effective_sample_size.items(), key=lambda item: item[1])
        if size < FEWEST_EFFECTIVE:
            return f"{name} has {size:.0f} effective samples, and should have {FEWEST_EFFECTIVE}"
        return None


def _normal_scores(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    ranks = scipy.stats.rankdata(flat, axis=0)
    return scipy.special.ndtri((ranks - 0.375) / (len(flat) + 0.25)).reshape(values.shape)


@contextlib.contextmanager
def _without_cast_warning() -> Iterator[None]:
    """TFP casts the result of a real FFT from complex, and TensorFlow logs that as a mistake."""

    def keep(record: logging.LogRecord) -> bool:
        return "discard the imaginary part" not in record.getMessage()

    tf.get_logger().addFilter(keep)
    try:
        yield
    finally:
        tf.get_logger().removeFilter(keep)


def _assess(chains: Array) -> tuple[float, float]:
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]]).swapaxes(0, 1)
    halves = halves.reshape(*halves.shape[:2], -1)
    scores = _normal_scores(halves)
    spreads = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    # TFP returns the ratio of variances, of which R-hat is the root.
    ratios = [tfp.mcmc.potential_scale_reduction(x) for x in (scores, spreads)]
    with _without_cast_warning():
        sizes = tfp.mcmc.effective_sample_size(
            scores, cross_chain_dims=1, filter_beyond_positive_pairs=True
        ).numpy()
    # Antithetic chains can give any size, even a negative one. Chains that never moved give NaN.
    total = 2 * half * len(chains)
    sizes = np.where(sizes < 0, np.inf, np.nan_to_num(sizes)).clip(max=total * np.log10(total))
    return float(np.sqrt(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())), float(
        sizes.min()
    )


def assess_mixing(quantities: Mapping[str, Array]) -> ChainDiagnostics:
    """
    R-hat and the effective sample size of draws [C, S, ...], from the normal scores of their ranks
    in half-chains. R-hat is the larger of those of the draws and their distances from the median.
    """
    results = {name: _assess(chains) for name, chains in quantities.items()}
    return ChainDiagnostics(*({name: pair[i] for name, pair in results.items()} for i in (0, 1)))
