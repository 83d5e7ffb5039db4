"""
Geweke's joint-distribution test. Sweeps alternate with new events from the current rate, so if the
sampler is right the chain's parameters follow their priors.
"""

import dataclasses

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow_probability as tfp

import gpflow_cox as gc
from gpflow_cox.defaults import thinning_start
from gpflow_cox.models import SGCP, ConvolvedSGCP
from gpflow_cox.samplers.diagnostics import assess_mixing
from tests.marks import slow
from tests.reference import HOLED

SHAPE, SPREAD = 4.0, 0.4


def gamma(mean):
    return tfp.distributions.Gamma(np.float64(SHAPE), np.float64(SHAPE / mean))


def rough():
    """A residual that matters, on a polygon with exposure, by the paper's moves."""
    kernel, effort = gpflow.kernels.Matern12(2.0, 3.0), gc.Raster([0.3, 2.0], [0, 3, 10])
    options = {"thinning": "metropolis", "exposure": effort, "max_rate_prior": gamma(0.15)}
    return SGCP([[2, 5]], HOLED, kernel=kernel, **options), None


def levelled():
    """Two types under levels that often cap them, observed twice."""
    options = {"num_observations": 2, "max_rate_prior": [gamma(0.3), gamma(0.2)]}
    model = ConvolvedSGCP([[2.0], [7.0]], gc.Box(0, 10), **options)
    return model, 1.5 * 0.5 ** np.array([[0, 1, 2, 0], [1, 0, 0, 1]]).repeat(3, axis=1)


def observe(sampler, state, rng):
    """New observed and thinned events, from a Poisson process at the bound."""
    first = len(state.rows)
    state = sampler.extended(state, sampler.envelope.scatter(state.max_rate, rng), rng)
    heights = rng.random(len(state.logits)) * sampler.envelope.at(state.rows)
    seen = (heights < scipy.special.expit(state.logits))[first:]
    state = dataclasses.replace(state, num_events=0).keeping(first + np.argsort(~seen))
    return dataclasses.replace(state, num_events=seen.sum())


@pytest.mark.parametrize("case", [rough, slow(levelled)])
def test_the_chain_keeps_the_joint_distribution(case, monkeypatch):
    # With few inducing points the residual matters more, and a sweep is quicker.
    monkeypatch.setattr(thinning_start, "_NUM_GAPS", [(12, 12), (4, 4)])
    (model, levels), rng = case(), np.random.default_rng(0)
    for parameter in model.kernel.parameters:
        parameter.prior = tfp.distributions.LogNormal(np.log(parameter.numpy()), SPREAD)
    model.likelihood.offset.prior = tfp.distributions.Normal(np.float64(0.3), 0.8)
    mcmc = model.mcmc
    sampler, field, rates = mcmc.sampler(), mcmc.process(), mcmc.priors().max_rate[1]
    if levels is not None:
        sampler.envelope.levels = levels
        sampler.surrogate = sampler.surrogate._replace(levels=levels.ravel())
    sampler.steps, centre = np.array([0.3, 0.5]), field.current().numpy()
    steps = np.concatenate([np.full(np.size(p), p.transform.step) for p in field.parameters])
    (state,) = sampler.start(centre, SHAPE / rates, mcmc.event_rows(), 1, rng)
    rows = []
    for _ in range(800):
        state, _ = sampler.sweep(observe(sampler, state, rng), rng)
        assert state.is_rough or case is not rough
        mean, size = state.max_rate @ sampler.envelope.volumes(), len(state.rows)
        scores = scipy.special.ndtri(scipy.stats.gamma.cdf(state.max_rate * rates, SHAPE))
        thetas, weights = (state.theta - centre) * steps / SPREAD, state.weights[[0, 8, -1]]
        rows.append(np.r_[thetas, scores, weights, (size - mean) / np.sqrt(mean)])

    # Each column has mean 0 and variance 1.
    for values in [*np.transpose(rows[20:]), *np.transpose(rows[20:]) ** 2 - 1]:
        size = assess_mixing({"": values[None]}).effective_sample_size[""]
        assert size > 40 and abs(values.mean()) < 4 * values.std() / np.sqrt(size)
