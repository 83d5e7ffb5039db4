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
# # MCMC against the variational fit
#
# `VBPP` fits the kernel's parameters and then takes them as known. `VBPPMC` samples them. The two
# are compared here on the dates of explosions in British coal mines.

# %%
import numpy as np

import gpflow_cox as gc

coal = gc.datasets.coal_mining()
print(f"Data: {coal.credit}.")
variational = gc.models.VBPP(coal.events, coal.domain, num_frequencies=12)
sampled = gc.models.VBPPMC(coal.events, coal.domain, num_frequencies=12)
print(gc.fit(variational))
print(gc.fit(sampled, num_chains=2, num_samples=300, seed=0))

# %% [markdown]
# Chains that have mixed lie on top of each other, without drifting.

# %%
gc.plotting.plot_traces(sampled)

# %% [markdown]
# With 191 events the bands nearly agree. With a few dozen, check the variational one like this.

# %%
years = np.linspace(1851, 1963, 200)
low, high = variational.predict_intensity_quantiles(years, [0.05, 0.95]).numpy()[..., 0]

ax = gc.plotting.plot_intensity(sampled)
ax.plot(years, low, "C1--", label="variational 90% band")
ax.plot(years, high, "C1--")
ax.legend()
