"""Runs the benchmarks, each case in a new process, and prints Markdown tables."""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tabulate import tabulate

from . import cases, laplace, multitype, peers, quadrature, scale, sigmoid, uncertainty
from .cases import Row

Case = Callable[[Path], Row | list[Row]]
REPEATS = 3
RUN_ONCE = {"peers", "workers", "marked", "laplace-3d"}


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
    "peers": {},  # Filled when it is run, since that asks R what it has.
    "events": {f"1e{power}": partial(scale.many_events, count=10**power) for power in (5, 6, 7)},
    "thirty-fits": {
        kind: partial(scale.thirty_fits, kind=kind) for kind in ("VBPP", "LPPA", "KroneckerLaplace")
    },
    "workers": {"1e6": partial(scale.workers, count=10**6)},
    "space-time": {
        "nba_shots": partial(cases.in_space_and_time, **NBA),
        "nba_shots, padding=6": partial(cases.in_space_and_time, padding=6, **NBA),
        "houston_crime": partial(cases.in_space_and_time, name="houston_crime"),
    },
    "transforms": {"nba_shots": partial(scale.transforms, **NBA)},
    "gradient": {"nba_shots": partial(cases.gradient, **NBA)},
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
    "laplace-others": {name: partial(laplace.others, name=name) for name in MAPS},
    "laplace-3d": {
        name: partial(laplace.in_space_and_time, name=name)
        for name in ("nba_shots", "houston_crime")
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


def _once(case: Case, folder: Path) -> list[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(case, folder).result()
    return result if isinstance(result, list) else [result]


def _measure(case: Case, folder: Path) -> list[Row]:
    """A fit that takes under a minute is repeated, and the run of median time is kept."""
    runs = [_once(case, folder)]
    if runs[0][0].get("seconds", 60) >= 60:
        return runs[0]
    runs += [_once(case, folder) for _ in range(REPEATS - 1)]
    return sorted(runs, key=lambda rows: rows[0]["seconds"])[REPEATS // 2]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.csv[.gz] and NAME_window.wkt")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    arguments = parser.parse_args()
    if not any(arguments.folder.glob("*_window.wkt")):
        parser.error(f"{arguments.folder} holds no data; docs/benchmarks.md describes the files")
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table {', '.join(sorted(unknown))}; choose from {', '.join(TABLES)}")

    for title in arguments.tables or TABLES:
        rows = []
        for label, case in (TABLES[title] or peers.cases(MAPS)).items():
            print(f"{title}: {label}", file=sys.stderr)
            for row in (_once if title in RUN_ONCE else _measure)(case, arguments.folder):
                short = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in row.items()}
                rows.append({"case": label} | short)
        print(
            f"\n## {title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}", flush=True
        )


if __name__ == "__main__":
    main()
