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
# # Space and time of day
#
# We simulate a month of taxi pickups that move from the west in the morning to the east at night,
# and write them to a file as a dispatcher would.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gpflow_cox as gc

rng = np.random.default_rng(0)
hours = np.r_[rng.normal(8, 3, 500), rng.normal(21, 3, 700)] % 24
pickups = pd.DataFrame(
    {
        "lon": np.r_[rng.normal(-8.64, 0.012, 500), rng.normal(-8.60, 0.012, 700)],
        "lat": rng.normal(41.16, 0.009, 1200),
        "time": pd.Timestamp("2024-06-01")
        + pd.to_timedelta(24 * rng.integers(30, size=1200) + hours, unit="h").round("s"),
    }
)

# %% [markdown]
# `cycle="day"` folds the times onto an axis that wraps at midnight, and `project` turns degrees
# into km.

# %%
with tempfile.TemporaryDirectory() as folder:
    pickups.to_csv(path := Path(folder, "pickups.csv"), index=False)
    table = gc.read_events(path, ["lon", "lat"], time="time", cycle="day", project=True)
print(table)

# %% [markdown]
# With `num_observations` the rate is that of one day rather than of all thirty together.

# %%
model = gc.models.LGCP(table.events, table.domain, num_observations=table.num_observations)
print(gc.fit(model))
gc.plotting.plot_slices(model, [4, 8, 12, 16, 20, 24])

# %% [markdown]
# A region may cross midnight.

# %%
box = table.domain.bounds
night = gc.Box([*box.lower[:2], 22], [*box.upper[:2], 26])
counts = model.sample_counts(night, 200, seed=0)
print("Pickups between 22:00 and 02:00 on nine nights in ten:", np.quantile(counts, [0.05, 0.95]))
