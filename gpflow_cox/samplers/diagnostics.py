"""Whether chains have mixed: the split, rank-normalised R-hat and effective sample size."""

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

# The fewest draws of each chain that can be judged.
MIN_SAMPLES = 8
# Chains count as mixed within these limits.
_MAX_R_HAT = 1.05
_MIN_EFFECTIVE = 100


class ChainDiagnostics(NamedTuple):
    """For each named quantity, the worst R-hat and effective sample size among its entries."""

    r_hat: dict[str, float]
    effective_sample_size: dict[str, float]

    def complaint(self) -> str | None:
        """Return a clause that says what mixed worst, or None if the chains mixed well."""
        name, r_hat = max(self.r_hat.items(), key=lambda item: item[1])
        if r_hat > _MAX_R_HAT:
            return f"R-hat is {r_hat:.2f} for {name}, and should be at most {_MAX_R_HAT}"
        name, size = min(self.effective_sample_size.items(), key=lambda item: item[1])
        if size < _MIN_EFFECTIVE:
            return f"{name} has {size:.0f} effective samples, and should have {_MIN_EFFECTIVE}"
        return None


def assess_mixing(quantities: Mapping[str, Array]) -> ChainDiagnostics:
    """
    Return the diagnostics of some named draws [chains, samples, ...].

    They come from the normal scores of the draws' ranks in half-chains. R-hat is the larger of
    those of the draws and of their distances from the median.
    """
    result = ChainDiagnostics({}, {})
    for name, chains in quantities.items():
        half = chains.shape[1] // 2
        halves = np.concatenate([chains[:, :half], chains[:, -half:]]).swapaxes(0, 1)
        halves = halves.reshape(*halves.shape[:2], -1)
        scores = _normal_scores(halves)
        distances = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
        result.r_hat[name] = max(_worst_r_hat(scores), _worst_r_hat(distances))
        result.effective_sample_size[name] = _worst_effective_size(scores)
    return result


def _normal_scores(values: Array) -> Array:
    """Return the normal quantiles of the ranks of each entry's draws [samples, chains, entries]."""
    flat = values.reshape(-1, values.shape[-1])
    ranks = scipy.stats.rankdata(flat, axis=0)
    return scipy.special.ndtri((ranks - 0.375) / (len(flat) + 0.25)).reshape(values.shape)


def _worst_r_hat(scores: Array) -> float:
    # TFP returns the ratio of variances, of which R-hat is the root.
    ratios = tfp.mcmc.potential_scale_reduction(scores).numpy()
    return float(np.sqrt(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max()))


def _worst_effective_size(scores: Array) -> float:
    with _without_cast_warning():
        sizes = tfp.mcmc.effective_sample_size(
            scores, cross_chain_dims=1, filter_beyond_positive_pairs=True
        ).numpy()
    # Antithetic chains can give any size, even a negative one. Chains that never moved give NaN.
    sizes = np.where(sizes < 0, np.inf, np.nan_to_num(sizes))
    num_draws = scores[..., 0].size
    return float(min(sizes.min(), num_draws * np.log10(num_draws)))


@contextlib.contextmanager
def _without_cast_warning() -> Iterator[None]:
    """Silence the mistake that TensorFlow logs when TFP casts a real FFT's result from complex."""

    def keep(record: logging.LogRecord) -> bool:
        return "discard the imaginary part" not in record.getMessage()

    tf.get_logger().addFilter(keep)
    try:
        yield
    finally:
        tf.get_logger().removeFilter(keep)
