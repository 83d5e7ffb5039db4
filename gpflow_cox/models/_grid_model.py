"""The predictions of a model whose Gaussian posterior is on a grid."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.utilities import assert_params_false

from .._core.checks import Array, as_floats, as_points, as_probabilities, require_memory
from .._core.graphs import no_autograph
from ..domains.measure import Measure
from ..likelihoods import NegativeBinomial
from ..likelihoods.counts import CellLikelihood, is_for_counts
from ..likelihoods.negative_binomial import count_moments
from ..posteriors.laplace.cell_rates import CellRates
from ..posteriors.linear import Coefficients, LinearTerms
from ._gridded import check_counts
from ._on_grid import OnGrid
from .base import CoxProcess
from .estimate import HeldOut


class GridModel(CoxProcess, OnGrid):
    """Answers the common interface, and GPflow's, from `_rates`."""

    _terms: LinearTerms

    @abc.abstractmethod
    def _rates(self) -> CellRates:
        """The posterior for the current parameters."""

    def _dispersion(self) -> float:
        has_one = isinstance(self.likelihood, NegativeBinomial)
        return float(self.likelihood.dispersion.numpy()) if has_one else 0.0

    def _mean_at(self, X: Any) -> tf.Tensor:
        values = self.mean_function(tf.convert_to_tensor(X))
        if values.shape[-1] not in (1, None):
            raise ValueError(
                f"`mean_function` must give one column, not {values.shape[-1]}. For a linear one "
                f"use Linear(A=np.zeros(({self.domain.dim}, 1)))."
            )
        return values[:, 0]

    def coefficients(self) -> Coefficients:
        """The posterior of the coefficients of the `covariates` in f."""
        if not self._terms.covariates.names:
            raise ValueError("The model has no coefficients. Build it with `covariates`.")
        return self._terms.coefficients(*self._rates().posterior.coefficients())

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N], at any points.

        It includes the mean function and the covariates, so for counts it is the log rate.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)

        def moments(X: Any) -> MeanAndVariance:
            posterior, covariates = self._rates().posterior, self._terms.covariates
            covariates.require(values := covariates.at(np.asarray(X)), np.asarray(X))
            if full_cov:
                cure = "Use full_cov=False, or fewer points in `X`."
                require_memory(6.0 * len(X) ** 2, f"The covariance of {len(X)} points", cure)
                mean, covariance = posterior.joint(X, self._terms(values))
                return (mean + self._mean_at(X))[:, None], covariance[None]
            mean, variance, _ = posterior.marginals(X, self._terms(values))
            return (mean + self._mean_at(X))[:, None], variance[:, None]

        return self._eagerly(moments, Xnew, [[None, 1], [1, None, None] if full_cov else [None, 1]])

    def _in_cells(self, X: Any) -> tuple[tf.Tensor, tf.Tensor, Array]:
        """The mean and variance [N] of f in the points' cells, and those cells' masses."""
        nodes, moments = self._rates().in_cells(as_points(X, self.domain.dim, "X"))
        mean, variance = tf.unstack(tf.constant(moments), 2)
        return mean, variance, self.num_observations * self._grid.masses(nodes)

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, 1] of a new observation: the count in each point's cell."""
        if not is_for_counts(self.likelihood):
            return super().predict_y(self._as_locations(Xnew, "X"), full_cov, full_output_cov)
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)

        def moments(X: Any) -> MeanAndVariance:
            mean, variance, masses = self._in_cells(X)
            mean += tf.math.log(masses)
            return count_moments(mean[:, None], variance[:, None], self._dispersion())

        return self._eagerly(moments, Xnew, [[None, 1]] * 2)

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """That [N] of each new observation in `data` = (X, Y), as `predict_y` describes them."""
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X, values = as_points(data[0], self.domain.dim, "X"), as_floats(data[1], "Y", booleans=True)
        if values.shape not in [(len(X),), (len(X), 1)]:
            raise ValueError(f"`Y` must have one value for each row of `X`, not {values.shape}.")
        check_counts(values := values.ravel(), self.likelihood, "Y")
        if not is_for_counts(self.likelihood):
            return super().predict_log_density((X, values[:, None]))
        mean, variance, masses = self._in_cells(X)
        if (unseen := np.flatnonzero((masses == 0) & (values > 0))).size:
            raise ValueError(
                f"`Y` has a count at {X[unseen[0]].tolist()}, in a cell outside the domain or "
                "without exposure. Check the order of `X` and `Y`."
            )
        offset = np.log(np.where(masses > 0, masses, 1.0))
        new = CellLikelihood(self.likelihood, tf.constant(values), offset, None, tf.constant(X))
        return new.log_predictive_density(mean, variance) * (masses > 0)

    def _has_rate(self) -> bool:
        return is_for_counts(self.likelihood)

    def _require_rate(self) -> None:
        if not self._has_rate():
            raise TypeError(
                f"With the `likelihood` {type(self.likelihood).__name__} the model has no rate of "
                "events. Use predict_f, predict_y or predict_log_density."
            )

    def _cell_rates(self) -> CellRates:
        self._require_rate()
        return self._rates()

    @no_autograph
    def _log_rate(self, X: Any) -> MeanAndVariance:
        def moments(X: Any) -> MeanAndVariance:
            mean, variance, _ = self._cell_rates().log_rate(np.asarray(X))[..., None]
            return tf.constant(mean), tf.constant(variance)

        return self._eagerly(moments, X, [[None, 1]] * 2)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        mean, variance = self._log_rate(X)
        return tf.exp(mean + variance / 2)

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        scores = scipy.special.ndtri(as_probabilities(q, "q"))[:, None, None]
        mean, variance = self._log_rate(X)
        return tf.exp(mean + scores * tf.sqrt(variance))

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        mean, variance = self._log_rate(X)
        return tf.math.erfc((tf.math.log(threshold) - mean) / tf.sqrt(2 * variance + 1e-300)) / 2

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        return tf.constant([self._cell_rates().integral(measure, collapsed=collapsed)])

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        integral = self._integral(held.measure, collapsed=collapsed)[0]
        return tf.reduce_sum(self._log_rate(held.events)[0]), integral

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return self._cell_rates().draws(sets, count, rng, 0.0)

    def _realised_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return self._cell_rates().draws(sets, count, rng, self._dispersion())
