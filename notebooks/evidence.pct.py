# ---
# jupyter:
#   jupytext:
#     formats: ipynb,.pct.py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Comparing models by their evidence
#
# Is the rate of the coal-mining disasters rough or smooth? The best fit of each kernel flatters the
# more flexible one. The evidence averages over the priors of its parameters instead.

# %%
import gpflow
import matplotlib.pyplot as plt
import numpy as np
import tensorflow_probability as tfp

import gpflow_cox as gc

coal = gc.datasets.coal_mining()
print(f"Data: {coal.credit}.")

results = {}
for kind in (gpflow.kernels.Matern12, gpflow.kernels.SquaredExponential):
    kernel = kind(variance=0.5, lengthscales=30.0)
    for parameter in kernel.parameters:
        parameter.prior = tfp.distributions.LogNormal(np.log(parameter.numpy()), np.float64(1))
    # Evidences of counts can be compared only on one grid.
    model = gc.models.KroneckerLaplace(coal.events, coal.domain, kernel=kernel, grid_shape=56)
    gc.fit(model)
    results[kind.__name__] = gc.quadrature.evidence(model)
    print(f"{kind.__name__}: {results[kind.__name__]}")

# %% [markdown]
# A difference of under about 1 in the log evidence says little. A result also holds the posterior
# of the parameters.

# %%
figure, ax = plt.subplots(layout="constrained")
for name, result in results.items():
    column = result.names.index(".kernel.lengthscales")
    lengthscales = result.sample(2000, seed=0)[:, column]
    ax.hist(lengthscales, np.geomspace(3, 500, 40), alpha=0.5, label=name)
ax.set(xscale="log", xlabel="lengthscale (years)", ylabel="draws")
ax.legend()
