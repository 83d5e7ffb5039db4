"""
Every choice that a model makes from its data: the resolution, the kernel, priors and first values.

A constructor calls the `*_start` module of its family, which draws on the others.

    models                  module            draws on
    VBPP, VBPPMC, STVB      sparse_start      pilot, inducing, kernels
    LPPA                    topic_start       pilot, sparse_start
    SGCP, ConvolvedSGCP     thinning_start    pilot, kernels
    KroneckerLaplace, LGCP  grid_start        grid
    MCPM                    mixture_start     grid, kernels, mixture_factors

    pilot            a quick estimate of the rate and its scales, from the events
    inducing         Fourier features or inducing points, and how many
    padding          how far Fourier features reach past the domain, renewed during a fit
    kernels          the default kernels, except that of LGCP
    grid             the grid of KroneckerLaplace and MCPM, and the scales that counts show
    mixture_factors  the first latent functions and weights of MCPM

These serve LGCP alone:

    map_counts       its counts, with tied events spread out
    map_grid         its grid
    map_kernel       its kernel
    detail           what a finer grid would gain
    units            what is square on a map
"""
