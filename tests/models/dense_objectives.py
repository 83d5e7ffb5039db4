"""Each model's objective from its kernel, its mean function and dense algebra, on a small box."""

import gpflow
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
import tensorflow as tf

from gpflow_cox.special import expected_log_square
from tests.reference import DenseVBPP, gauss_legendre


def column(model, X, index=0):
    """The mean function's column [N] for one latent function or type."""
    values = model.mean_function(tf.constant(X)).numpy()
    return values[:, index if values.shape[1] > 1 else 0]


def with_jitter(matrix):
    return matrix + gpflow.default_jitter() * np.mean(np.diag(matrix)) * np.eye(len(matrix))


def sparse_parts(model, owner, offset, index=0):
    """The function from points to the mean and variance of f + β, and the KL divergence."""
    dense = DenseVBPP(owner)

    def moments(X):
        mean, variance = dense.predict_f(X)
        return mean.numpy()[:, 0] + column(model, X, index) + offset.numpy(), variance.numpy()[:, 0]

    return moments, float(gpflow.kullback_leiblers.gauss_kl(dense.m, dense.q_sqrt, dense.kuu))


def square_link(model, moments):
    """E[log (f + β)²] at the events, and E[∫ (f + β)²]."""
    nodes, weights = gauss_legendre(model.domain, 8)
    mean, variance = moments(nodes)
    return expected_log_square(*moments(model.events)).numpy(), weights @ (mean**2 + variance)


def vbpp(model):
    moments, kl = sparse_parts(model, model, model.likelihood.offset)
    logs, area = square_link(model, moments)
    return logs.sum() - area - kl


def vbppmc(model):
    Z = model.inducing_variable.Z.numpy()
    kuu = with_jitter(model.kernel(Z).numpy())
    (transform,) = model.rate_posterior().conditional().transforms
    np.testing.assert_allclose(tf.transpose(transform) @ kuu @ transform, np.eye(len(Z)), atol=1e-6)

    def moments(X):
        basis = (model.kernel(X, Z) @ transform).numpy()
        mean = basis @ model.V.numpy() + column(model, X) + model.likelihood.offset.numpy()
        return mean, model.kernel(X, full_cov=False).numpy() - np.sum(basis**2, axis=1)

    logs, area = square_link(model, moments)
    return logs.sum() - area


def stvb(model):
    moments, kl = sparse_parts(model, model, model.offset)
    scores, chances = np.polynomial.hermite_e.hermegauss(40)

    def expected(function, X):
        mean, variance = moments(X)
        return (
            function(mean[:, None] + np.sqrt(variance)[:, None] * scores) @ chances / chances.sum()
        )

    nodes, weights = gauss_legendre(model.domain, 8)
    a, b = model.get_state().max_rate_prior
    A = a + len(model.events)
    B = b + weights @ expected(scipy.special.expit, nodes)
    of_rate = a * np.log(b) - A * np.log(B) + scipy.special.gammaln(A) - scipy.special.gammaln(a)
    return expected(scipy.special.log_expit, model.events).sum() + of_rate - kl


def lppa(model):
    shares = model.q.distribution()
    total = -float(model.q.prior_kl(shares))
    logs = shares.expected_log().numpy()[model.event_types]
    for index, topic in enumerate(model.topics):
        moments, kl = sparse_parts(model, topic, topic.likelihood.offset, index)
        at_events, area = square_link(model, moments)
        logs[:, index] += at_events
        total -= area + kl
    return total + scipy.special.logsumexp(logs, axis=1).sum()


def mcpm(model):
    """This needs fixed weights and offsets."""
    X, counts = model.data
    weights = model.weights.numpy()
    log_means = np.log(model.domain.volume / len(X)) + model.likelihood.offsets.numpy()
    spread = total = 0.0
    observations = zip(model.kernel.kernels, *model.q.latent_observations(), strict=True)
    for index, (kernel, precisions, products) in enumerate(observations):
        K = kernel(X).numpy()
        shrink = np.linalg.inv(np.eye(len(X)) + precisions.numpy()[:, None] * K)
        alpha = shrink @ products.numpy()
        total -= (np.trace(shrink) + alpha @ K @ alpha - len(X) - np.linalg.slogdet(shrink)[1]) / 2
        log_means = log_means + np.outer(K @ alpha + column(model, X, index), weights[:, index])
        spread = spread + np.outer(np.diag(K @ shrink), weights[:, index] ** 2) / 2
    terms = counts * log_means - np.exp(log_means + spread) - scipy.special.gammaln(counts + 1)
    return total + terms.sum()


def thinned(model):
    """With several types this needs V = 0."""
    settings = model.get_state().thinning.settings
    max_rates = np.ravel(model.likelihood.max_rate)
    offsets = np.ravel(model.likelihood.offset)

    def rate(X, index):
        f = column(model, X, index) + offsets[index]
        if len(offsets) == 1:
            Z = settings.inducing_points[:, :-1]
            root = np.linalg.cholesky(with_jitter(model.kernel(Z).numpy()))
            f += model.kernel(X, Z).numpy() @ np.linalg.solve(root.T, model.V.numpy())
        return max_rates[index] * scipy.special.expit(f)

    total = 0.0
    for index in range(len(offsets)):
        total += np.log(rate(model.events[model.pattern.event_types == index], index)).sum()
        total -= settings.cells.masses @ rate(settings.cells.centres, index)
    return total


def laplace(model):
    """This needs a given mean function, so that there is no intercept."""
    counts = np.histogramdd(model.events, model.edges)[0].ravel()
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in model.edges]
    X = np.stack(np.meshgrid(*centres, indexing="ij"), -1).reshape(len(counts), -1)
    K = model.kernel(X).numpy()
    base = column(model, X) + np.log(model.domain.volume / len(X))
    alpha = np.zeros(len(X))
    for _ in range(100):
        means = np.exp(base + K @ alpha)
        curvature = np.eye(len(X)) + means[:, None] * K
        alpha += np.linalg.solve(curvature, counts - means - alpha) / 2
    fit = scipy.stats.poisson.logpmf(counts, means).sum()
    return fit - (alpha @ K @ alpha + np.linalg.slogdet(curvature)[1]) / 2


OBJECTIVES = {
    "VBPP": vbpp,
    "VBPPMC": vbppmc,
    "STVB": stvb,
    "LPPA": lppa,
    "MCPM": mcpm,
    "SGCP": thinned,
    "ConvolvedSGCP": thinned,
    "KroneckerLaplace": laplace,
    "LGCP": laplace,
}
