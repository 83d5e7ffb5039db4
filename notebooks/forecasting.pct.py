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
# # Forecasting
#
# Four years of simulated weekly counts, with a season. We fit three, and forecast the fourth.

# %%
import numpy as np

import gpflow_cox as gc

days = 7 * np.arange(208) + 3.5
truth = 20 * np.exp(0.6 * np.sin(2 * np.pi * days / 365))
counts = np.random.default_rng(0).negative_binomial(30, 30 / (30 + truth))
past = gc.Box(0, 7 * 156).with_axes([gc.Axis("week", origin="2021-01-04")])

# %% [markdown]
# A spectral mixture finds the cycles in the counts and carries them forward. The negative binomial
# allows for weeks that differ by more than chance.

# %%
model = gc.models.KroneckerLaplace.from_counts(
    counts[:156],
    past,
    kernel=gc.kernels.SpectralMixture(2),
    likelihood=gc.likelihoods.NegativeBinomial(),
)
print(gc.fit(model))
print(f"The cycle is {1 / model.kernel.frequencies.numpy().max():.0f} days long.")

# %% [markdown]
# The axis counts days, and the plots label it with dates.

# %%
future = days[156:]
low, high = model.predict_intensity_quantiles(future, [0.05, 0.95]).numpy()[..., 0]

ax = gc.plotting.plot_intensity(model)
ax.fill_between(future, low, high, color="C1", alpha=0.4, lw=0, label="forecast")
ax.plot(days, counts / 7, "k.", ms=3, label="counts")
ax.set(xlim=(0, 7 * 208), ylim=(0, 9))
ax.legend(ncols=2)

year = gc.Box(*past.axes[0].from_dates(["2024-01-01", "2024-12-30"]))
totals = model.sample_counts(year, 500, seed=0)
print(f"Forecast for 2024: {np.quantile(totals, [0.05, 0.95])}. It came to {counts[156:].sum()}.")
