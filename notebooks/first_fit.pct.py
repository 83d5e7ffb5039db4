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

# %%
from pathlib import Path

import gpflow
import matplotlib.pyplot as plt

import gpflow_cox as gc

# %% [markdown]
# ## In space: cholera in Soho, 1854

# %%
snow = gc.datasets.snow_cholera()
cholera = gc.models.VBPP(snow.events, snow.domain)
print(f"Cholera deaths. Data: {snow.credit}.")
print(gc.fit(cholera))
gpflow.utilities.print_summary(cholera.kernel)
print(f"Expected {float(cholera.expected_count()[0]):.1f} deaths; {len(snow.events)} were mapped.")
print(cholera.nodal_lines())

# %% [markdown]
# ## In time: explosions in coal mines
#
# Rates are in the units of the data, here explosions a year.

# %%
coal = gc.datasets.coal_mining()
mining = gc.models.VBPP(coal.events, coal.domain)
print(f"\nCoal-mining disasters. Data: {coal.credit}.")
print(gc.fit(mining))

years = [1870, 1950]
rates = mining.predict_intensity(years).numpy()[:, 0]
lows, highs = mining.predict_intensity_quantiles(years, [0.05, 0.95]).numpy()[..., 0]
for year, rate, low, high in zip(years, rates, lows, highs, strict=True):
    print(f"{year}: {rate:.2f} a year (90% interval {low:.2f} to {high:.2f})")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="compressed")
gc.plotting.plot_intensity(cholera, ax=left)
left.set(title="Cholera deaths per (100 m)²", xlabel="x (100 m)", ylabel="y (100 m)")
gc.plotting.plot_intensity(mining, ax=right)
right.set(title="Coal-mining disasters a year", xlabel="year")

path = Path("out/demo.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=120)
print(f"\nWrote {path}")
