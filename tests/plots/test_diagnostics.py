"""The panels of `plot_diagnostics()`."""

import numpy as np
import pytest
from cases import FAMILIES, close, fit, table
from scipy.signal import lfilter

import localbayes as lbr

pytestmark = pytest.mark.usefixtures("pyplot")


def panels(res):
    return {ax.get_ylabel(): ax for ax in res.plot_diagnostics().axes}


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_are_normal_under_a_right_model(family):
    axes = fit(family, table(400)).plot_diagnostics().axes
    expected, found = axes[2].collections[0].get_offsets().T
    assert len(axes) == 6 and len(np.unique(found)) == 400
    assert np.abs(found - expected)[20:-20].max() < 0.35


def test_the_criterion_is_drawn_only_for_a_window():
    assert "aicc, flat prior, order 1" in panels(fit("gaussian", table(), "local(x, h=0.3)"))
    assert not any("aicc" in label for label in panels(fit("gaussian", table())))


def test_autocorrelation_is_along_the_time_of_ar():
    errors = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(500))
    data = table(500).assign(t=np.arange(500), y=errors).sample(frac=1, random_state=0)
    ax = panels(lbr.fit("y ~ local(x) + ar(t)", data))["residual autocorrelation"]
    before, after = (lines.get_segments()[0][1, 1] for lines in ax.collections)
    assert ax.get_xlabel() == "lag along t"
    assert before == pytest.approx(0.7, abs=0.08) and abs(after) < 0.08


def test_random_effects_have_panels():
    res = lbr.fit("weight ~ local(day) + (1 + day | chick)", lbr.datasets.load("chicks"))
    found = panels(res)
    for name, values in res.random_effects["chick"].items():
        close(found[f"random {name} | chick"].collections[0].get_offsets()[:, 1], np.sort(values))
