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
# # A first fit
#
# A model needs the events and the window in which they were looked for. It chooses the rest.
# Here are the deaths from cholera that John Snow mapped in Soho in 1854.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import gpflow_cox as gc

snow = gc.datasets.snow_cholera()
print(f"Data: {snow.credit}.")
model = gc.models.LGCP(snow.events, snow.domain)
print(gc.fit(model))

# %% [markdown]
# The plots show the mean rate, how sure it is, and where it is likely to be high. The deaths were
# recorded house by house, so the rate has fine detail and its band is wide. A pattern in the
# residuals would show what the model misses, and here there is none.

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
gc.plotting.plot_intensity(model, ax=axes[0, 0])
gc.plotting.plot_uncertainty(model, ax=axes[0, 1])
gc.plotting.plot_exceedance(model, 20, ax=axes[1, 0])
gc.plotting.plot_residuals(model, ax=axes[1, 1])

# %% [markdown]
# A saved model needs nothing else to answer questions, such as the rate at the Broad Street pump.

# %%
with tempfile.TemporaryDirectory() as folder:
    gc.save(model, Path(folder, "cholera.gpcox"))
    model = gc.load(Path(folder, "cholera.gpcox"))

low, high = model.predict_intensity_quantiles([[12.57, 11.73]], [0.05, 0.95]).numpy().ravel()
print(f"At the pump: {low:.0f} to {high:.0f} deaths per (100 m)², with probability 0.9.")
