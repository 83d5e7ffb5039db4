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
# # Our components in your own GPflow model
#
# GPflow's `SVGP` becomes a Cox process with our Fourier features and our likelihood. Each row of
# `Y` is (events, volume), so an event is (1, 0) and a year of observation is (0, 1).

# %%
import gpflow
import matplotlib.pyplot as plt
import numpy as np
from gpflow.monitor import ModelToTensorBoard, Monitor, MonitorTaskGroup, ScalarToTensorBoard

import gpflow_cox as gc

coal = gc.datasets.coal_mining()
print(f"Data: {coal.credit}.")
years = np.arange(1851.5, 1963)[:, None]
X = np.r_[coal.events, years]
Y = np.r_[[[1.0, 0.0]] * len(coal.events), [[0.0, 1.0]] * len(years)]

svgp = gpflow.models.SVGP(
    gpflow.kernels.Matern32(0.2, 20.0),
    gc.likelihoods.SquareLinkPoissonProcess(offset=1.3),
    gc.inducing_variables.FourierFeatures(1800, 2010, 12),
)

# %% [markdown]
# Train it as any GPflow model, and watch with `tensorboard --logdir out/logs`. For our own models,
# `gc.fit(model, logdir=...)` sets this up.

# %%
loss = svgp.training_loss_closure((X, Y))
tasks = [ModelToTensorBoard("out/logs", svgp), ScalarToTensorBoard("out/logs", loss, "loss")]
monitor = Monitor(MonitorTaskGroup(tasks, period=10))
result = gpflow.optimizers.Scipy().minimize(loss, svgp.trainable_variables, step_callback=monitor)
print(result.message)

# %%
mean, variance = svgp.predict_f(years)
low, high = svgp.likelihood.rate_quantiles(mean, variance, [0.05, 0.95]).numpy()[..., 0]

figure, ax = plt.subplots(layout="constrained")
ax.plot(years, svgp.likelihood.expected_rate(mean, variance))
ax.fill_between(years[:, 0], low, high, alpha=0.25, lw=0)
ax.set(xlabel="year", ylabel="explosions a year", ylim=(0, None))
