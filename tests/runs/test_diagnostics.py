"""Diagnostics of many parameters at once, against ArviZ's of one at a time."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from pedigibbs.answering.results.densities import kernel_density
from pedigibbs.answering.results.summary import summarise
from pedigibbs.sampling.runs.diagnostics import Ranked, autocorrelation


@pytest.mark.parametrize(("chains", "length"), [(4, 8), (2, 11), (3, 14), (4, 151), (8, 1000)])
def test_diagnostics_are_those_of_arviz(chains, length):
    noise = np.random.default_rng(length).normal(size=(chains, length))
    smooth = [lfilter([1], [1, -memory], noise) for memory in (-0.9, -0.3, 0, 0.6, 0.99)]
    draws = np.array(
        [*smooth, smooth[3].round(), np.exp(smooth[3]), noise + np.arange(chains)[:, None]]
    )
    for method, prob in (("bulk", None), ("mean", None), ("tail", (0.05, 0.95))):
        np.testing.assert_allclose(
            Ranked(draws).effective_size(method), array_stats.ess(draws, method=method, prob=prob)
        )
    np.testing.assert_allclose(Ranked(draws).rhat(), array_stats.rhat(draws))
    np.testing.assert_allclose(
        autocorrelation(draws), array_stats.autocorr(draws).mean(axis=1), atol=1e-12
    )
    summary = summarise(dict(zip("abcdefgh", draws, strict=True)))
    np.testing.assert_array_equal(
        summary[["hdi_low", "hdi_high"]], array_stats.hdi(draws.reshape(8, -1), 0.95)
    )


def test_the_kernel_density_is_that_of_arviz():
    draws = np.random.default_rng(0).gamma(1.5, size=4000)
    found, spread = (
        kernel_density(draws),
        min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34),
    )
    grid, density, _ = array_stats.kde(draws, grid_len=400, bw=0.9 * spread * 4000**-0.2)
    np.testing.assert_allclose(found.grid, grid)
    # Each cuts its kernel at about four widths, where a normal tail holds 6e-5.
    np.testing.assert_allclose(found.density, density, atol=1e-4 * density.max())


def test_a_parameter_with_a_draw_that_is_no_number_has_no_diagnostics():
    draws = np.random.default_rng(0).normal(size=(2, 4, 50))
    draws[0, 1, 2] = np.nan
    assert (
        np.isnan(Ranked(draws).rhat()).tolist()
        == np.isnan(Ranked(draws).effective_size()).tolist()
        == [True, False]
    )
