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
# # Many types of event
#
# Twelve simulated players take 30 shots each, near the basket or from the far corner. Thirty shots
# say little about one player, but all players share the two spots.

# %%
import numpy as np

import gpflow_cox as gc

court = gc.Box([0, 0], [15, 14]).with_axes([gc.Axis("across", "m"), gc.Axis("along", "m")])
rng, shots = np.random.default_rng(0), {}
for number, taste in enumerate(np.linspace(0, 1, 12), 1):
    spots = np.where(rng.random((30, 1)) < taste, [11, 9], [7, 3])
    points = rng.normal(spots, 1.5)
    shots[f"player {number}"] = points[court.contains(points)]

# %% [markdown]
# `LPPA` finds topics, and each type's share of them. For a file, pass
# `gc.read_events(..., type_column="player").by_type()`.

# %%
model = gc.models.LPPA(shots, court, num_topics=2, num_frequencies=8)
print(gc.fit(model))
gc.plotting.plot_topics(model)
gc.plotting.plot_type_probabilities(model, types=["player 1", "player 6", "player 12"])

# %% [markdown]
# A few shots are enough to place a new player among the topics.

# %%
newcomer = model.fit_new_type([[10.5, 9.5], [12, 8], [11, 10], [7, 2]])
print("The newcomer's shots from each topic:", newcomer.weights.numpy().round(1))
