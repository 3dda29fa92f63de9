"""Whole models on Dask, of which only a small sample is ever in memory, agree with pandas."""

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import close, words

import localbayes as lbr
from localbayes.frames import survey

from .common import refused, split


def table(n=3000):
    rng = np.random.default_rng(1)
    (x, u), (z, noise) = rng.uniform(size=(2, n)), rng.normal(size=(2, n))
    level = np.sort(rng.integers(3, size=n))  # so that no partition has them all
    eta = np.sin(5 * x) + u**2 + 0.2 * z + level / 4
    mean, share = np.exp(eta), 1 / (1 + np.exp(-eta))
    columns = {
        "y": eta + noise / 2,
        "uneven": eta + noise * np.exp(u) / 2,
        "count": rng.poisson(mean),
        "spread": rng.negative_binomial(3, 3 / (3 + mean)),
        "amount": rng.gamma(3, mean / 3),
        "claims": rng.gamma(2 * rng.poisson(mean**0.5), mean**0.5 / 2),
        "won": rng.uniform(size=n) < share,
        "share": rng.beta(20 * share, 20 * (1 - share)),
    }
    k = np.where(np.arange(n) == 1234, 9, rng.integers(3, size=n))  # one level has a single row
    given = {"x": x, "u": u, "z": z, "g": np.array(list("abc"))[level], "k": k, "w": 1 + k}
    return pd.DataFrame({**given, **columns})


DATA, SUM = table(), "local(x) + local(u) + z + g"
BOTH = ["mean", "mean_se"]
FRAME = split(DATA, [700, 700, 2000])


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE", 400)
    with dask.config.set(scheduler="sync"):
        yield


def assert_agree(found, expected, share=0.05):
    apart = (found[BOTH] - expected[BOTH]).abs().max(axis=1)
    assert (apart < share * expected["mean_se"]).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ {SUM}", {}),
        ("y ~ local(x.round(2)) + local(u.round(1), k) + z", {"freq_weights": "w"}),
        (f"uneven ~ {SUM}", {}),
        ("y ~ local(x, by=g) + z:local(u) + C(k)", {"weights": "w"}),
        ("y ~ local(x, u) + z * g", {}),
        ("y ~ local(x, h=0.3) + start(x) + u + z + g", {}),
        ("y ~ local(x, by=g) + start(x + u) + z", {}),
        (f"count ~ {SUM}", {"family": "poisson"}),
        (f"spread ~ {SUM}", {"family": "quasipoisson", "exposure": "w"}),
        ("spread ~ local(x) + u + g", {"family": "negativebinomial"}),
        # These rows have a doubtful peak a few rows wide, which bins cannot place as rows do.
        ("amount ~ local(x, repairs=False) + local(u, repairs=False) + z + g", {"family": "gamma"}),
        ("claims ~ local(x) + u + g", {"family": "tweedie"}),
        ("share ~ local(x) + u + g", {"family": "beta"}),
        (f"won ~ {SUM} + start(x + u)", {"family": "binomial"}),
        ("won ~ local(x)", {"family": "binomial", "offset": "u"}),
    ],
)
def test_whole_models_agree(formula, options):
    found, expected = (lbr.fit(formula, data, **options) for data in (FRAME, DATA))
    assert len(found._fit.pool.sample.y) < len(DATA) / 3
    assert_agree(found.bands(DATA[::20]), expected.bands(DATA[::20]))
    assert ((found.params - expected.params).abs() < 0.02 * expected.bse).all()
    assert ((found.bse - expected.bse).abs() < 0.05 * expected.bse).all()
    close(
        [found.scale, *found.family_params.values()],
        [expected.scale, *expected.family_params.values()],
        2e-3,
    )


def test_what_is_read_from_a_sum():
    found, expected = (lbr.fit(f"y ~ {SUM}", data) for data in (FRAME, DATA))
    for term in expected.terms.index:
        assert_agree(found.bands(DATA[:50], term=term), expected.bands(DATA[:50], term=term))
        close(found.predict(FRAME, term=term).compute(), expected.predict(term=term), 2e-3)
    assert_agree(found.bands(term="local(x)"), expected.bands(term="local(x)"))
    close(found.terms, expected.terms, 1e-3)
    close(found.resid.compute(), expected.resid, 1e-3)
    close([found.deviance, found.llf], [expected.deviance, expected.llf], 1e-4)
    close(found.h["local(x)"], expected.h["local(x)"], 0.02)
    assert "Rows used: 3,000" in words(found)
    assert len(found.plot().figure.axes) == 4
    plt.close("all")


def test_other_columns_are_held_at_their_means_over_all_rows():
    found, expected = (lbr.fit("y ~ local(x) + z + u", data).bands() for data in (FRAME, DATA))
    assert_agree(found, expected)


def test_a_level_is_eventless_only_if_all_its_rows_are():
    rare = (DATA["g"] != "a") | (DATA.index == 333)
    lbr.fit(
        "won ~ local(x) + g",
        split(DATA.assign(won=DATA["won"] & rare | (DATA.index == 333)), [700]),
        family="binomial",
    )
    with pytest.warns(lbr.LocalBayesWarning, match="no events.*level 'a' of g"):
        lbr.fit(
            "won ~ local(x) + g",
            split(DATA.assign(won=DATA["won"] & (DATA["g"] != "a")), [700]),
            family="binomial",
        )


def test_a_column_is_dropped_only_if_all_the_rows_repeat_it():
    data = DATA.assign(twin=DATA["z"] + 0.5 * (DATA.index == 555))
    assert list(lbr.fit("y ~ local(x) + z + twin", split(data, [700])).params.index) == [
        "z",
        "twin",
    ]
    with refused("'twin' cannot be told apart"):
        lbr.fit("y ~ local(x) + z + twin", split(DATA.assign(twin=DATA["z"]), [700]))


def test_a_sum_reads_the_table_a_few_times():
    seen = []
    frame = split(DATA, [], lambda part: seen.append(1) or part)
    lbr.fit("y ~ local(x) + local(u) + z", frame).summary()
    assert len(seen) <= 7


def test_a_covariate_of_some_thousand_values_has_the_cells_that_it_has_in_memory():
    data = DATA.assign(x=np.arange(len(DATA)) % 1400 / 1400)
    found, expected = (lbr.fit("y ~ local(x) + z", d) for d in (split(data, [1500]), data))
    assert_agree(found.bands(), expected.bands(), 1e-4)
    assert "binned" not in words(found)
