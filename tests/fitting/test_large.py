"""The binned path, Dask, the progress bar, and what importing costs."""

import subprocess
import sys
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, band, close, fit, table, words
from distributed import Client, LocalCluster

import localbayes as lbr
from localbayes.fitting import pool

BIG = table(40_000)
GRID = pd.DataFrame(
    {"x": np.linspace(0.02, 0.98, 25), "u": np.linspace(0.9, 0.1, 25), "z": 0.0, "g": "a"}
)


def assert_agree(found, expected):
    """To within 5% of the standard error."""
    assert (np.abs(found[:, :2] - expected[:, :2]) <= 0.05 * expected[:, 1:2]).all()


def binned_and_exact(monkeypatch, make, new):
    binned = make()
    assert "binned" in words(binned)
    monkeypatch.setattr(pool, "grid_for", lambda *args: None)
    return band(binned, new), band(make(), new)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", ["local(x)", "local(x, by=g) + z"])
def test_binned_agrees_with_exact(monkeypatch, family, terms):
    assert_agree(*binned_and_exact(monkeypatch, lambda: fit(family, BIG[:4000], terms), GRID))


@pytest.mark.parametrize(
    ("terms", "prior"),
    [
        ("local(x, h=0.1) + start(poly(x, 2))", "auto"),
        ("local(x, span=0.1)", "flat"),
        ("local(x, u)", "auto"),
    ],
)
def test_binned_windows_and_surfaces(monkeypatch, terms, prior):
    assert_agree(
        *binned_and_exact(
            monkeypatch, lambda: fit("gaussian", BIG[:22_000], terms, prior=prior), GRID
        )
    )


def test_a_fixed_window_is_resolved_in_a_long_tail(monkeypatch):
    """Bins and nodes follow the data, so out there they are too far apart for the window."""
    rng = np.random.default_rng(0)
    data = BIG[:21_000].assign(x=rng.lognormal(size=21_000))
    data["y"] = np.sin(np.log(data["x"])) * data["u"] + rng.normal(0, 0.5, len(data))
    new = data[data["x"].between(4, 15)][:60]

    def make(rows=data):
        return lbr.fit("y ~ local(x, u, h=(2, 0.3), order=1)", rows, prior="flat")

    streamed = band(make(dd.from_pandas(data[["x", "u", "y"]], npartitions=2)), new)
    binned, exact = binned_and_exact(monkeypatch, make, new)
    for found in (binned, streamed):
        assert (np.abs(found - exact)[:, :2] < 0.1 * exact[:, 1:2]).all()


def test_a_lattice_gives_one_value_however_it_is_asked():
    """The default grid lies on its nodes, a few rows take some of them, and all rows take all."""
    data = BIG[:21_000]
    res = fit("gaussian", data, "local(x, u, h=0.15, order=1)", prior="flat")
    grid, few = res.bands(), band(res, data[:5])
    every = band(res, pd.concat([grid[["x", "u"]], data[["x", "u"]]]))
    close(every[: len(grid), :2], grid[["mean", "mean_se"]], 1e-7)
    close(every[len(grid) :][:5], few)
    close(band(res, data[:5]), few)


@pytest.mark.parametrize("shape", ["skewed", "stray"])
def test_bins_and_knots_follow_the_data(monkeypatch, shape):
    def stretched(x):
        return np.exp(8 * x) if shape == "skewed" else x

    data = BIG[:25_000].assign(
        x=lambda d: stretched(d["x"]).mask((d.index == 0) & (shape == "stray"), 1e9)
    )
    binned, exact = binned_and_exact(
        monkeypatch, lambda: fit("gaussian", data), {"x": stretched(GRID["x"])}
    )
    assert_agree(binned, exact)
    assert np.abs(binned[:, 0] - np.sin(5 * GRID["x"])).max() < 0.04


@pytest.mark.parametrize("n", [999, 1024, 20_000])
def test_one_more_row_changes_nothing_visible(n):
    first, second = (band(fit("gaussian", BIG[:size]), GRID) for size in (n, n + 1))
    assert (np.abs(first - second)[:, :2] < 0.25 * first[:, 1:2]).all()


def test_row_order_does_not_matter_when_binned():
    close(band(fit("poisson", BIG[::-1])), band(fit("poisson", BIG)), 1e-8)


def test_no_array_of_rows_by_rows():
    tracemalloc.start()
    fit("gaussian", BIG[:6000], "local(x, h=0.05)", prior="flat").fittedvalues.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 5


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


DASK = pytest.mark.xdist_group("dask")


@DASK
@pytest.mark.filterwarnings("ignore:Sending large graph")  # from_pandas puts the table in it
@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("gaussian", "local(x)", {"weights": "u"}),
        ("gaussian", "local(x, u)", {}),
        pytest.param(
            "gaussian", "local(x, h=0.2) + start(poly(x, 2))", {}, marks=pytest.mark.exhaustive
        ),
        ("poisson", "local(x)", {"exposure": "people"}),
        pytest.param("binomial", "local(x)", {}, marks=pytest.mark.exhaustive),
        ("poisson", "local(x) + local(u) + g", {}),
    ],
)
def test_dask_agrees_with_memory(client, family, terms, options):
    data = (
        BIG.drop(columns=["time", "event", "z"])
        .assign(people=2.0, x=BIG["x"].mask(BIG.index < 7))
        .sort_values("x", ignore_index=True)
    )
    frame = dd.from_pandas(data, npartitions=5)
    res, expected = fit(family, frame, terms, **options), fit(family, data, terms, **options)
    assert_agree(band(res, GRID), band(expected, GRID))
    assert "Rows used: 39,993" in words(res)
    lazy = res.predict(frame)
    assert isinstance(lazy, dd.Series)
    close(lazy.compute().dropna(), expected.fittedvalues, 2e-3)
    close(
        [res.resid.std().compute(), res.deviance / 4e4],
        [expected.resid.std(), expected.deviance / 4e4],
        1e-4,
    )


@DASK
@pytest.mark.parametrize(
    ("family", "terms", "name"),
    [
        ("cox", "local(x)", "cox"),
        ("student", "local(x)", "student"),
        ("gaussian", "local(x) + (1 | g)", "random effects"),
        ("gaussian", "local(x, u, z)", "more than two"),
        ("gaussian", "local(scale(x))", "scale"),
    ],
)
def test_dask_refuses_by_name(client, family, terms, name):
    with pytest.raises(lbr.LocalBayesError, match=f"Not supported for a Dask table.*{name}"):
        fit(family, dd.from_pandas(BIG, npartitions=2), terms)


def test_import_is_light():
    heavy = ("matplotlib.pyplot", "statsmodels.api", "sklearn", "dask")
    code = f"import sys, localbayes; print([m for m in {heavy} if m in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip()
        == "[]"
    )
