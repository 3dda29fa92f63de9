"""One set of invariances, over every family and the three kinds of estimator."""

import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, NEW, band, close, fit, table

pytestmark = [
    pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning"),
    pytest.mark.parametrize("family", FAMILIES),
    pytest.mark.parametrize(
        ("terms", "prior"),
        [
            ("local(x)", "auto"),
            ("local(x, span=0.6, order=2) + z", "auto"),
            ("local(x, span=0.5) + start(x)", "ml"),
        ],
    ),
]
CHANGES = [(1.7e12, 8.64e9, 1e-9), (-3.0, 1e-4, 1e7), (2000.0, 50.0, 1.0)]
AT = NEW.assign(z=0.5)


@pytest.fixture
def seed(family, terms):
    """Each family and estimator gets rows of its own."""
    return FAMILIES.index(family) + 10 * len(terms)


def test_row_order_and_the_callers_data(family, terms, prior, seed):
    data = table(70, seed)
    shuffled = data.sample(frac=1, random_state=seed)
    kept = shuffled.copy()
    first, second = (fit(family, d, terms, prior=prior) for d in (data, shuffled))
    mean, se, low, high = band(second, shuffled).T
    assert np.isfinite([low, high]).all() and (low <= mean).all() and (mean <= high).all()
    assert second.fittedvalues.index.equals(shuffled.index)
    close(band(second, AT), band(first, AT), 1e-4)
    pd.testing.assert_frame_equal(shuffled, kept)


def test_shift_and_scale(family, terms, prior, seed):
    shift, scale, unit = CHANGES[seed % len(CHANGES)]
    data = table(70, seed)
    moved = data.assign(
        x=shift + scale * data["x"], y=unit * (data["y"] + 1000), time=unit * data["time"]
    )
    found = band(fit(family, moved, terms, prior=prior), AT.assign(x=shift + scale * AT["x"]))
    if family in ("gaussian", "student"):
        found = found / unit - [1000, 0, 1000, 1000]
    close(found, band(fit(family, data, terms, prior=prior), AT), 1e-5)


def test_frequency_weights_repeat_and_drop_rows(family, terms, prior, seed):
    data = table(70, seed)
    times = np.random.default_rng(seed).choice([0, 1, 1, 1, 2, 3], 70)
    weighted = fit(family, data, terms, prior=prior, freq_weights=times)
    repeated = fit(family, data.loc[data.index.repeat(times)], terms, prior=prior)
    close(band(weighted, AT), band(repeated, AT))
    for name in ("nobs", "df_resid", "deviance" if "quasi" in family else "llf"):
        close(getattr(weighted, name), getattr(repeated, name))


def test_a_point_is_answered_alone(family, terms, prior):
    data = table(70)
    res = fit(family, data, terms, prior=prior)
    close(
        band(res, data.iloc[[5]], simultaneous=True), band(res, data, simultaneous=True)[[5]], 1e-8
    )
    close(res.predict(data.iloc[[5]]), res.fittedvalues.iloc[[5]], 1e-8)
