"""Runs the benchmarks, each timed case in a new process, and prints Markdown tables."""

import argparse
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tabulate import tabulate

from . import (
    calibration,
    cases,
    default_map,
    fit_check,
    gis_files,
    laplace,
    multitype,
    quadrature,
    reading,
    scale,
    sigmoid,
    times,
    uncertainty,
)
from .cases import Row
from .known_rates import DESIGNS
from .processes import in_new_process, new_process

Case = Callable[[Path], Row | list[Row]]
REPEATS = 3
RUN_ONCE = {"time-axis", "large-map", "workers", "marked"}
# These tables time nothing, or start a process for each fit that they time.
SHARE_A_PROCESS = {"known-rates", "maps", "pictures", "turned", "fiedler"}
SHARE_A_PROCESS |= {"false-alarms", "misses"}
SHARE_A_PROCESS |= {"default-bands", "few-events", "long-chain", "backtest"}
LAST_ROWS = {"known-rates": default_map.over_known_rates}


def _against_peers(name: str) -> dict[str, Case]:
    return {
        "defaults": partial(cases.in_space, name=name),
        "32 x 32 inducing points": partial(cases.in_space, name=name, grid_shape=32),
        "GPflow SVGP on counts": partial(cases.binned_svgp, name=name),
    }


NBA = {"name": "nba_shots", "num_frequencies": cases.NBA_FREQUENCIES}
MAPS = ["bei", "gorillas", "btb", "clmfires", "lansing", "neurons"]
MAPS += ["porto_taxi", "houston_crime", "nba_shots"]
TABLES: dict[str, dict[str, Case]] = {
    "known-rates": {name: partial(default_map.known_rate, name=name) for name in DESIGNS},
    "maps": {name: partial(default_map.real_map, name=name) for name in MAPS},
    "pictures": {
        name: partial(default_map.real_map, name=name, models=["LGCP"], methods=["adaptive"])
        for name in MAPS
    },
    "turned": {name: partial(default_map.turned, name=name) for name in MAPS},
    "default-bands": {name: partial(calibration.bands, name=name) for name in calibration.SEEDS},
    "few-events": {"few": calibration.few_events},
    "long-chain": {
        name: partial(calibration.against_chain, name=name) for name in ("λ1", "λ2", "λ3", "few")
    },
    "backtest": {"houston_crime": calibration.backtest},
    "time-axis": {
        f"{name}, {kind}": partial(default_map.with_time, name=name, kind=kind)
        for name in ("houston_crime", "nba_shots")
        for kind in ("LGCP", "VBPP")
    },
    "large-map": {
        "1e7, defaults": partial(default_map.large, count=10**7),
        "1e7, a set grid": partial(default_map.large, count=10**7, grid_shape=256),
        "1e7, ten times its cells": partial(default_map.large, count=10**7, grid_shape=810),
    },
    "events": {f"1e{power}": partial(scale.many_events, count=10**power) for power in (5, 6, 7)},
    "dates": {layout: partial(times.parsing, layout=layout) for layout in times.FORMATS},
    "gis-files": {name: partial(gis_files.reading, suffix=name) for name in gis_files.SIZES},
    "reading": {
        f"1e{power}, {name}": partial(reading.against_pandas, name=name, count=10**power)
        for power in (6, 7)
        for name in reading.FILES
    },
    "thirty-fits": {
        kind: partial(scale.thirty_fits, kind=kind) for kind in ("VBPP", "LPPA", "KroneckerLaplace")
    },
    "workers": {"1e6": partial(scale.workers, count=10**6)},
    "space-time": {
        "nba_shots": partial(cases.in_space_and_time, **NBA),
        "nba_shots, padding=6": partial(cases.in_space_and_time, padding=6, **NBA),
    },
    "transforms": {"nba_shots": partial(scale.transforms, **NBA)},
    "gradient": {"nba_shots": partial(cases.gradient, **NBA)}
    | {
        f"{dim}-D": partial(cases.gradient_in_cube, dim=dim, num_frequencies=count)
        for dim, count in [(1, 200), (2, 100), (4, 10)]
    },
    "prediction": {
        backend: partial(cases.prediction, backend=backend, **NBA)
        for backend in ("auto", "tensorflow")
    },
    "bei": _against_peers("bei"),
    "neurons": _against_peers("neurons"),
    "families": {
        family: partial(
            cases.in_space, name="bei", covariance=family, num_frequencies=12, padding=75
        )
        for family in ("full", "diagonal", "kronecker")
    },
    "polygon-families": {
        f"{name}, {family}": partial(
            cases.family, name=name, covariance=family, num_frequencies=14, padding=padding
        )
        for name, padding in [("btb", 10), ("gorillas", 1200)]
        for family in ("full", "block", "diagonal")
    },
    "coverage": {
        "defaults": uncertainty.coverage,
        "uneven exposure": partial(uncertainty.coverage, uneven=True),
    },
    "false-alarms": {
        f"the true rate, {name}": partial(fit_check.at_truth, window=name)
        for name in fit_check.WINDOWS
    }
    | {kind: partial(fit_check.after_fits, kind=kind) for kind in fit_check.FITS},
    "misses": {name: partial(fit_check.misses, name=name) for name in fit_check.HARD},
    "bands": {
        kind: partial(uncertainty.bands, kind=kind)
        for kind in ("VBPP", "STVB", "KroneckerLaplace", "LPPA", "MCPM")
    },
    "draws": {"btb": partial(uncertainty.draws, name="btb")},
    "mcmc": {
        "λ3, 100 observed": uncertainty.mcmc_on_adams,
        "gorillas": partial(uncertainty.mcmc_in_space, name="gorillas"),
    },
    "adams": {
        f"λ{number}, {count} observed": partial(cases.adams, number=number, observations=count)
        for number in (1, 2, 3)
        for count in (1, 10, 100)
    },
    "fiedler": {
        name: partial(laplace.fiedler, name=name) for name in ("bei", "gorillas", "btb", "neurons")
    },
    "laplace-coverage": {"defaults": laplace.coverage},
    "covariates": {
        "KroneckerLaplace": laplace.covariates,
        "without the Gaussian process": partial(laplace.covariates, field=False),
    },
    "forecast": {"simulated": laplace.simulated_forecast, "houston_crime": laplace.real_forecast},
    "scaling": {f"1e{dim}": partial(laplace.scaling, dim=dim) for dim in range(4, 9)},
    "kronecker": {
        " x ".join(map(str, shape)): partial(laplace.product_rate, shape=shape)
        for shape in [(128, 128), (17, 26, 416), (1000, 1000), (256, 256, 256), (10,) * 8]
    },
    "few-shots": {"all methods": multitype.few_shots},
    "all-shots": {"LPPA": multitype.all_shots},
    "hidden-quarters": {
        weights: partial(multitype.hidden_quarters, weights=weights)
        for weights in ("random", "icm", "lgcp")
    },
    "marked": {
        f"{name}, {kind}": partial(multitype.marked, name=name, kind=kind)
        for name in multitype.TYPE_COLUMNS
        for kind in ("LPPA", "MCPM", "VBPP", "KroneckerLaplace", "KernelSmoother")
    },
    "sigmoid-adams": {label: partial(sigmoid.adams, label=label) for label in sigmoid.ON_ADAMS}
    | {"known knots, λ3": sigmoid.known_knots},
    "stvb": {
        f"{name}, {label}": partial(sigmoid.real, name=name, label=label)
        for name in ("neurons", "porto_taxi")
        for label in sigmoid.ON_MAPS
    }
    | {
        f"porto_taxi in time, {label}": partial(sigmoid.taxis_in_time, label=label)
        for label in ("STVB", "VBPP")
    },
    "sgcp": {
        f"{thinning}, {levels} levels": partial(sigmoid.coal, thinning=thinning, num_levels=levels)
        for thinning, levels in [("redraw", 1), ("redraw", 2), ("redraw", 4), ("metropolis", 1)]
    },
    "convolved": {"both": sigmoid.convolved},
    "mixtures": {
        "lumpy": partial(quadrature.compare, name="lumpy", runs=16),
        "smooth": partial(quadrature.compare, name="smooth", runs=16, peers=False),
    },
    "regression-evidence": {
        name: partial(quadrature.compare, name=name, runs=4)
        for name in ("earthquakes", "six inputs")
    },
    "model-evidence": {
        kind: partial(quadrature.of_model, kind=kind)
        for kind in ("VBPP", "KroneckerLaplace", "STVB")
    },
}


def _as_rows(result: Row | list[Row]) -> list[Row]:
    return result if isinstance(result, list) else [result]


def _median_run(case: Case, folder: Path, repeats: int) -> list[Row]:
    """Return the rows of the run of median time. A fit of a minute or more is run only once."""
    runs = [_as_rows(in_new_process(case, folder))]
    if runs[0][0].get("seconds", 60) >= 60:
        return runs[0]
    runs += [_as_rows(in_new_process(case, folder)) for _ in range(repeats - 1)]
    return sorted(runs, key=lambda rows: rows[0]["seconds"])[repeats // 2]


def _measure(title: str, chosen: dict[str, Case], folder: Path, repeats: int) -> list[Row]:
    """Return the rows of a table for the chosen cases."""
    rows = []
    with ExitStack() as stack:
        shared = stack.enter_context(new_process()) if title in SHARE_A_PROCESS else None
        for label, case in chosen.items():
            print(f"{title}: {label}", file=sys.stderr)
            if shared:
                own = _as_rows(shared.submit(case, folder).result())
            else:
                own = _median_run(case, folder, 1 if title in RUN_ONCE else repeats)
            rows += [{"case": label} | row for row in own]
    if title in LAST_ROWS:
        rows += LAST_ROWS[title](rows)
    return rows


def _as_markdown(rows: list[Row]) -> str:
    short = [{k: f"{v:.3g}" if isinstance(v, float) else v for k, v in row.items()} for row in rows]
    return tabulate(short, "keys", "github", disable_numparse=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.csv[.gz] and NAME_window.wkt")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--once", action="store_true", help="do not repeat fits for their time")
    parser.add_argument("--case", default="", help="run only the cases with this in their label")
    arguments = parser.parse_intermixed_args()
    if not any(arguments.folder.glob("*_window.wkt")):
        parser.error(f"{arguments.folder} holds no data; docs/benchmarks.md describes the files")
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table {', '.join(sorted(unknown))}; choose from {', '.join(TABLES)}")

    chosen = {
        title: {label: case for label, case in TABLES[title].items() if arguments.case in label}
        for title in arguments.tables or TABLES
    }
    if not any(chosen.values()):
        parser.error(f"no case of these tables has {arguments.case!r} in its label")

    for title, own in chosen.items():
        if own:
            rows = _measure(title, own, arguments.folder, 1 if arguments.once else REPEATS)
            print(f"\n## {title}\n\n{_as_markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
