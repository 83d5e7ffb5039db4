import io
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import gpflow_cox as gc
from gpflow_cox.cli import main
from tests.io.zoo import SAVED

RNG = np.random.default_rng(0)
EVENTS = pd.DataFrame(
    {
        "Lon": RNG.normal(-8.6, 0.02, 150),
        "Lat": RNG.normal(41.2, 0.02, 150),
        "When": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(10**6, size=150), "s"),
        "Kind": RNG.choice(["=SUM(A1)", "007", "é;x"], 150),
    }
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EVENTS.to_csv("events.csv", index=False)
    return tmp_path


def run(words):
    return main(words.split())


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_fit_and_predict_from_a_new_process_without_noise(folder, capsys):
    words = "fit events.csv --columns lon lat --project --model vbpp --out result"
    done = python("-m", "gpflow_cox", *words.split())
    assert (done.returncode, done.stderr) == (0, "Fitting VBPP to 150 events.\n")
    summary = (folder / "result/summary.txt").read_text("utf-8")
    assert summary in done.stdout and "Converged" in summary and "per km²" in summary
    assert matplotlib.image.imread("result/rate.png").std() > 0.1

    model, grid = gc.load("result/model.gpcox"), pd.read_csv("result/rate.csv")
    assert list(grid) == ["lon", "lat", "east_km", "north_km", "rate", "lower", "upper"]
    assert grid.rate.mean() * model.domain.volume == pytest.approx(150, rel=0.05)
    assert run("predict result result/rate.csv --level 0.5") == 0
    again = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(again.rate, grid.rate, rtol=1e-4)
    band = model.predict_intensity_quantiles(again[["east_km", "north_km"]], [0.25, 0.75])
    np.testing.assert_allclose(again[["lower", "upper"]].T, band[..., 0], rtol=1e-5)

    before = (folder / "result/rate.csv").read_bytes()
    for refused in (words, "predict result --out result/rate.csv"):
        assert run(refused) == 2 and "--overwrite" in capsys.readouterr().err
    assert (folder / "result/rate.csv").read_bytes() == before
    assert run("predict result --out result/rate.csv --grid 3 2 --overwrite") == 0
    assert len(pd.read_csv("result/rate.csv")) == 6


def test_types_stay_text_and_an_unconverged_fit_says_so(folder, capsys):
    words = "fit events.csv --time when --type kind --max-iterations 2 --grid 12 --out result"
    assert run(words) == 3 and "warning: Did not converge" in capsys.readouterr().err
    assert "MCPM: Did not converge within --max-iterations" in (
        folder / "result/summary.txt"
    ).read_text("utf-8")
    table = pd.read_csv("result/rate.csv")
    assert list(table)[1::3] == ["rate_007", "rate_=SUM(A1)", "rate_é;x"]
    assert table.When[0] == "2024-01-01 12:00:00"


def test_the_default_is_lgcp_which_sees_to_the_rounding_and_says_so(folder, capsys):
    days = EVENTS.When.dt.date
    pd.DataFrame({"day": days}).to_csv("days.csv", index=False)
    assert run("fit days.csv --time day --out result") == 0
    out, err = capsys.readouterr()
    assert err == "Fitting LGCP to 150 events.\n"
    assert "Each was spread over its step" in out and "--spread" not in out
    assert gc.load("result/model.gpcox").grid_shape == (days.nunique(),)

    assert run("fit days.csv --time day --ties keep --out kept") == 0
    assert "--spread" in capsys.readouterr().err
    assert gc.load("kept/model.gpcox").notes == ()


def test_predict_at_dates(folder, capsys):
    (folder / "points.csv").write_text("Date,note\n2024-03-03 12:00,a\n,b\n2024-04-01,c\n")
    words = ["predict", str(SAVED / "STVB-1.gpcox"), "points.csv"]
    assert main(words) == 2 and "--drop" in capsys.readouterr().err
    assert main([*words, "--drop", "--out", "rates.csv"]) == 0
    table, model = pd.read_csv("rates.csv"), gc.load(SAVED / "STVB-1.gpcox")
    assert (table.row.tolist(), table.in_window.tolist()) == ([2, 4], [1, 0])
    np.testing.assert_allclose(table.rate, model.predict_intensity([2.5, 31 - 1 / 24])[:, 0], 1e-6)


def test_help_and_a_wrong_column_do_not_load_tensorflow():
    program = """
import contextlib, sys
from gpflow_cox.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
print(main("fit events.csv --columns long lat --out result".split()), "tensorflow" in sys.modules)
"""
    done = python("-c", program)
    assert "--columns" in done.stdout and done.stdout.endswith("2 False\n")
    assert done.stderr.count("\n") == 1 and "Did you mean 'Lon'?" in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit absent.csv --columns x --out result", "does not exist"),
        ("fit events.csv --columns lon north --out result", "no column"),
        ("fit events.csv --columns lon --out events.csv", "Name a folder"),
        ("fit events.csv --columns lon lat --window -8.6,41,-8,42 --out result", "with --drop."),
        ("fit events.csv --columns lon lat --window city.wkt --out result", "--window names"),
        ("fit events.csv --columns lon --model LPPA --out result", "without --type"),
        ("fit events.csv --columns lon --type when --out result", "150 types"),
        ("fit events.csv --columns lon --grid 3 3 --out result", "--grid"),
        ("fit events.csv --columns lon --model VBPP --ties keep --out result", "--ties is for"),
        ("predict events.csv", "not a model"),
        ("predict . events.csv --out events.csv --overwrite", "also read"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(folder, capsys, words, message):
    assert run(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and [path.name for path in folder.iterdir()] == ["events.csv"]


def test_the_features_register_themselves_whatever_is_imported_first():
    program = """
from gpflow_cox.inducing_variables import FourierFeatures
import gpflow
print(gpflow.covariances.Kuu(FourierFeatures(0, 1, 2), gpflow.kernels.Matern32()).shape)
"""
    assert python("-c", program).stdout == "(5, 5)\n"
