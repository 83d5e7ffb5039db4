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
# # A polygon and covariates
#
# Nests on an island with a lake. We simulate them to prefer high ground, with a coefficient of 0.01
# a metre, and to cluster in a way that the height does not explain.

# %%
import matplotlib.pyplot as plt
import numpy as np

import gpflow_cox as gc

coast = "POLYGON ((0 2, 4 0, 10 1, 9 6, 5 8, 1 7, 0 2), (3 3, 5 3, 4 5, 3 3))"
island = gc.Polygon(coast).with_axes([gc.Axis("east", "km"), gc.Axis("north", "km")])

x, y = np.meshgrid(np.arange(0.125, 10, 0.25), np.arange(0.125, 8, 0.25), indexing="ij")
height = gc.Raster(100 + 80 * np.sin(1.3 * x) * np.cos(1.1 * y), island.bounds)


def rate(X):
    colony = 1.2 * np.exp(-np.sum((X - [7, 3]) ** 2, axis=1) / 6)
    return 3 * np.exp(0.01 * height(X)[:, 0] + colony)


nests = gc.evaluation.simulate(rate, island, seed=0)

# %% [markdown]
# The Gaussian process takes up the colony, so that it does not bias the coefficient. A covariate
# counts by cell, so we give the model the raster's own cells.

# %%
model = gc.models.LGCP(nests, island, covariates={"height": height}, grid_shape=[40, 32])
print(gc.fit(model))
print(model.coefficients())

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
gc.plotting.plot_intensity(model, ax=left)
gc.plotting.plot_residuals(model, ax=right)

# %% [markdown]
# A reserve may reach into the sea. Only its part on the island counts.

# %%
reserve = gc.Polygon([(6, 0), (11, 0), (11, 5), (6, 5)])
seen = reserve.contains(nests).sum()
print(f"{float(model.expected_count(reserve)[0]):.0f} nests expected there, and {seen} found.")
