"""Maps side by side, for the faults that a score does not show."""

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.colors import LogNorm

from gpflow_cox._core.checks import Array

from .data import Pattern, save_figure

_PANEL_INCHES = 5.0
_MOST_DECADES = 4


def _shared_scale(rates: list[Array]) -> LogNorm:
    """Return a logarithmic scale for nearly all of each map, over one decade or a few."""
    lowest, highest = np.quantile(np.concatenate(rates), [0.005, 0.9998])
    lowest = max(lowest, highest / 10**_MOST_DECADES)
    # A flat map must look flat, and not have its noise stretched over all the colours.
    margin = max(10 * lowest / highest, 1) ** 0.5
    return LogNorm(lowest / margin, highest * margin)


def draw_maps(pattern: Pattern, rates: dict[str, Array]) -> None:
    """
    Save the training events and the maps of them as out/map-NAME.png.

    :param rates: at the points of the pattern's blocks, [P], by the title of their panel.
    """
    width, height = pattern.box.extent
    size = (_PANEL_INCHES * (len(rates) + 1) + 1, _PANEL_INCHES * min(height / width, 1.3) + 0.7)
    figure, panels = plt.subplots(1, len(rates) + 1, figsize=size, layout="compressed")

    count = len(pattern.train)
    dot = np.clip(4000 / count, 0.15, 6)
    panels[0].scatter(*pattern.train.T, s=dot, color="black", linewidths=0)
    panels[0].set_title(f"{pattern.name}: {count:,} events")

    scale = _shared_scale(list(rates.values()))
    blocks = pattern.blocks
    for panel, (title, rate) in zip(panels[1:], rates.items(), strict=True):
        tiles = blocks.on_tiles(rate, outside=np.nan)
        image = panel.imshow(tiles.T, norm=scale, origin="lower", extent=blocks.extent)
        panel.set_title(f"{title}: score {pattern.score_rate(rate):.3f}")
    figure.colorbar(image, ax=panels, label="events per unit area", extend="both")

    for panel in panels:
        for ring in shapely.get_rings(shapely.get_parts(pattern.window.geometry)):
            panel.plot(*ring.xy, color="0.3", linewidth=0.7, clip_on=False)
        panel.set(xlim=blocks.extent[:2], ylim=blocks.extent[2:], aspect="equal")
        panel.set_axis_off()
    save_figure(figure, f"map-{pattern.name}", dpi=120)
