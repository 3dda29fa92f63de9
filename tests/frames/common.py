"""One table with a column of each type, and what a formula makes of it without a fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import localbayes as lbr


def mixed(n=90):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(1, 9, n), rng.normal(size=n)
    data = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": np.sin(x) + z + 0.1 * rng.normal(size=n),
            "a": rng.random(n) < 0.4,
            "b": rng.random(n) < 0.5,
            "k": rng.integers(1, 5, n),
            "g": rng.choice(["p", "q", "r"], n),
            "s": rng.choice(["1", "02", "10"], n),
            "d": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.permutation(n) * 31, "h"),
            "t": pd.to_timedelta(rng.integers(1, 900, n), "h"),
        }
    )
    doses = ["none", "low", "mid", "high"]
    return data.assign(dose=pd.Categorical(rng.choice(["low", "high"], n), doses, ordered=True))


DATA = mixed()


def refused(reason):
    return pytest.raises(lbr.LocalBayesError, match=reason)


def split(data, cuts, watch=lambda part: part):
    """A Dask table cut at these rows."""
    edges = [0, *sorted(cuts), len(data)]
    parts = [data.iloc[a:b] for a, b in zip(edges, edges[1:])]
    return dd.from_map(lambda k: watch(parts[k]), range(len(parts)), meta=data.iloc[:0])


def rows(formula, data=DATA, **options):
    """The numbers that the engines would be given."""
    return lbr.Model.from_formula(formula, data, **options)._intake.table.rows


def term_columns(formula, data=DATA):
    model = lbr.Model.from_formula(formula, data)
    return model._job.globals.columns()(model._pool.rows.points)


def term_names(formula, data=DATA):
    return list(lbr.Model.from_formula(formula, data)._intake.design.terms.names)


def same(found, expected, tolerance=1e-9):
    found, expected = (np.asarray(v, dtype=float).squeeze() for v in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
