"""The priors and first values of the models whose rate is λ* σ(f + β)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import tensorflow_probability as tfp

from .._checks import Array
from ..domains._measure import Measure
from ..parameters import weak_prior
from ._pilot import Pilot

OFFSET_SD = 2.0  # A priori.
_SHAPE, _MEAN = 4.0, 2.0  # Of the prior of λ*, the second in mean rates (Aglietti et al.).
_HIGHEST, _LOWEST = 0.85, 0.02  # Of σ at the start, the second relative to its mean.


def offset_prior(shape: Sequence[int] = ()) -> tfp.distributions.Normal:
    """That of β."""
    return tfp.distributions.Normal(np.zeros(shape), np.float64(OFFSET_SD))


def gamma_parameters(prior: Any, name: str) -> tuple[Array, Array]:
    """The shape and the rate of a user's prior of λ*."""
    if not isinstance(prior, tfp.distributions.Gamma):
        raise TypeError(
            f"{name} must be a tfp.distributions.Gamma, which is conjugate, not "
            f"{type(prior).__name__}."
        )
    rate = prior.concentration / prior.mean()
    shape, rate = np.broadcast_arrays(np.array(prior.concentration, float), np.array(rate, float))
    if not np.all(np.isfinite(shape * rate) & (shape > 0) & (rate > 0)):
        raise ValueError(f"{name} must have a positive, finite concentration and rate.")
    return shape, rate


def too_few(expected: float, count: int, cure: str) -> list[str]:
    """The flaw of a fit that expects far fewer events than there are, if it is one."""
    if count - expected <= max(2 * count**0.5, 0.05 * count, 5):
        return []
    return [f"λ* is held too low: the fit expects {expected:.0f} of the {count} events. {cure}"]


def wider_prior(max_rate: float) -> str:
    """The cure for that, given the posterior mean of λ*."""
    example = f"tfp.distributions.Gamma(1.0, {0.5 / max_rate:.2g})"
    return f"Pass a wider `max_rate_prior`, such as {example}, or use LGCP."


class SigmoidPilot(Pilot):
    """
    With `offset`, its error and `variance` on the scale of the logit.

    :param prior: a user's `max_rate_prior`, or None.
    :ivar prior: the shape and the rate of that of λ*.
    :ivar max_rate: λ*.
    """

    def __init__(self, events: Array, measure: Measure, num_observations: int, prior: Any) -> None:
        super().__init__(events, measure, num_observations)
        self.prior = _SHAPE, _SHAPE / (_MEAN * self.rate)
        if prior is not None:
            shape, rate = gamma_parameters(prior, "`max_rate_prior`")
            if shape.size != 1:
                raise ValueError("`max_rate_prior` must be one distribution, not a batch of them.")
            self.prior = shape.item(), rate.item()

        rates = self._root.ravel() ** 2 / self.rate
        shares = self._shares.ravel()

        def fit(ratio: float) -> float:
            """The log posterior of log λ*, if the rate is cut off just under it."""
            capped = np.minimum(rates, _HIGHEST * ratio)
            likelihood = self.num_events * shares @ (scipy.special.xlogy(rates, capped) - capped)
            return likelihood + self.prior[0] * np.log(ratio) - self.prior[1] * self.rate * ratio

        self.max_rate = self.rate * max(np.geomspace(1.3, max(2 * rates.max(), 3), 30), key=fit)
        logits = self._logits(self._root).ravel()
        self.offset_error = min(4 * self.offset_error / np.sqrt(self.rate), OFFSET_SD / 2)
        self.offset = float(shares @ logits)
        self.variance = float(shares @ (logits - self.offset) ** 2) + min(
            self.relative_variance * 8, 0.5
        )

    def _logits(self, root: Array) -> Array:
        lowest = _LOWEST * self.rate / self.max_rate
        return scipy.special.logit(np.clip(root**2 / self.max_rate, lowest, _HIGHEST))

    def variance_prior(self) -> tfp.distributions.Distribution:
        return weak_prior(1.0)

    def latent(self, axes: Sequence[Array]) -> Array:
        return self._logits(self.root_rate(axes))
