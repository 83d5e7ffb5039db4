"""
Variational posteriors on inducing variables.

Every file here writes the latent function as

    f(x) = b(x)ᵀw + a residual,    b = b_1 ⊗ ... ⊗ b_D.

Each of the D Kronecker *factors* has M_d basis functions b_d, which are combinations of its Kuf.
The *weights* w [M_1, ..., M_D] are the whitened inducing variables, so they are standard normal a
priori. The *residual* is the Gaussian process that the inducing variables leave unexplained.

A value that is *held* is a variable that no optimiser moves. A model's `renew` brings such values
up to date between the optimiser's runs, which is called a *renewal*.

Start with `function`, the view that the models use, and `gaussian`, the posterior behind it.
"""
