"""Text as numbers, dates, times or labels."""

import numpy as np
import pandas as pd
import pytest

import localbayes as lbr

from .common import DATA, refused, rows, same, term_names

HOURS = DATA["d"].dt.hour


def cycled(cells):
    return DATA.assign(c=np.resize(np.array(cells, dtype=object), len(DATA)))


@pytest.mark.parametrize(
    "form",
    [
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%Y",
        "%a, %d %b %Y",
        "%Y/%m/%d %I:%M %p",
    ],
)
def test_unambiguous_dates(form):
    dates = DATA["d"] if "%M" in form else DATA["d"].dt.floor("D")
    found = rows("y ~ local(d) + I(d > '2024-02-10')", DATA.assign(d=dates.dt.strftime(form)))
    same(found.points.x, (dates - pd.Timestamp(0)) / pd.Timedelta(days=1))
    same(found.points.terms, dates > "2024-02-10")


@pytest.mark.parametrize("form", ["%H:%M", "%H:%M:%S", "%I:%M %p"])
def test_times_of_day(form):
    data = DATA.assign(at=DATA["d"].dt.strftime(form))
    found = rows("y ~ local(at, period='24h') + I(at > '12:30')", data)
    same(np.c_[found.points.x, found.points.terms], np.c_[HOURS / 24, HOURS > 12])


@pytest.mark.parametrize(
    "labels",
    [
        ["<1l", "1-1.5l", "1.5-2l", ">2l"],
        ["<25", "25-35", ">35"],
        ["1", "A", "B"],
        ["08:00", "12:00"],
    ],
)
def test_labels_stay_labels_however_often_each_occurs(labels):
    for common in labels:
        assert (
            len(term_names("y ~ local(x) + c", cycled(labels + [common] * 20))) == len(labels) - 1
        )


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (["1", "2", *["n/a"] * 9], "numbers, but has 'n/a' in row 2.*na_values"),
        (["Total", "1.5", "2"], "numbers, but has 'Total' in row 0"),
        (["2024-01-03", "2024-01-04", "Total"], "dates, but has 'Total' in row 2"),
        (["2024-01-03", "2024-01-04", "7"], "dates, but has '7' in row 2"),
        (["2024-01-03", "2024-02-30"], "'2024-02-30' in row 1. There is no such date"),
        (["01/02/2024", "25/02/2024"], "'01/02/2024' in row 0.*several ways"),
        (["2024-01-03 10:00", "2024-01-04 10:00", "2024-01-05 10:00Z"], "row 2.*time zone"),
        (["5%", "10%"], "'5%' in row 0.*plain number"),
    ],
)
@pytest.mark.parametrize("terms", ["local(c)", "local(x) + c", "local(x) + I(c == 1)"])
def test_the_odd_cell_is_blamed(cells, reason, terms):
    with refused(reason):
        rows(f"y ~ {terms}", cycled(cells))


def test_spoilt_numbers_are_still_text():
    data = cycled(["1", "2", "3+"])
    same(rows("y ~ local(x) + I(c == '3+')", data).points.terms, data["c"] == "3+")
    assert term_names("y ~ local(x) + C(c)", data) == ["C(c)[T.2]", "C(c)[T.3+]"]


def test_one_offset_keeps_the_hour_written():
    data = DATA.assign(d=DATA["d"].dt.strftime("%Y-%m-%dT%H:%M:%S+09:00"))
    same(rows("y ~ local(d.dt.hour)", data).points.x, HOURS)


ZONED = DATA.assign(d=DATA["d"].dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"))


def test_several_offsets_give_instants_but_no_clock():
    data = ZONED.assign(d=ZONED["d"].astype(str))
    same(rows("y ~ local(d)", data).points.x, rows("y ~ local(d)", ZONED).points.x)
    for terms in ("local(d.dt.hour)", "local(d, period='1D')"):
        with refused("several offsets"):
            rows(f"y ~ {terms}", data)


def test_a_daily_period_follows_the_clock():
    hours = ZONED["d"].dt.hour
    same(rows("y ~ local(d, period='1D')", ZONED).points.x, hours / 24)
    tide = "y ~ local(d, period='12.42h')"
    same(rows(tide, ZONED).points.x, rows(tide, DATA).points.x)
    res = lbr.fit("y ~ local(d, period='1D')", ZONED.assign(y=np.sin(hours * np.pi / 12)))
    mornings = pd.DatetimeIndex(["2024-01-10 08:00", "2024-07-10 08:00"], tz="Europe/Oslo")
    found = res.bands({"d": mornings.tz_convert("UTC")})
    same(found["mean"], [np.sin(8 * np.pi / 12)] * 2, 0.01)
    assert found["d"].tolist() == mornings.tolist()
