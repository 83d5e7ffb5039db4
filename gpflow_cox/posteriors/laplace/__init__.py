"""
Laplace's approximation for a Gaussian process on a grid (Flaxman et al. 2015).

Start at `approximation`, through which the models use the rest.

The prior
    `factors` splits a kernel into Kronecker factors. `prior` is their product when all are dense,
    and `circulant` when some are applied by FFT, with `cosines` in place of eigenfunctions.
Fitting
    `mode` has Newton's method and the marginal likelihood, `system` their solves and
    log-determinants, and `fisher` the curvature in the hyperparameters.
The posterior of f
    `posterior` has the interface, and its implementation for dense factors. `kriged` implements it
    for any factors, with draws on the grid from `pathwise` and `roots`, and values off the grid
    from `kriging`. Both take their variances from `variance`. `hyperparameters` adds what those
    leave uncertain, and `reversion` keeps the mean rate plausible beyond the data.
The rate
    `rates` has one for each cell. `spline_rates` smooths those with `splines`, and adds the
    covariates' `effects` and the `heaps`. `spline_solver` computes all that for `LGCP`.

Throughout, the grid has n cells, of which factor d has n_d, and vectors are flat rows [S, n]. K is
the prior covariance. The *weights* W are minus the second derivatives of the log likelihood, and
B = I + W^½ K W^½. The *features* are the intercept and covariates, [C, n]. The *low-rank* part of K
is treated exactly, and its *tail* is what that leaves.
"""
