import jax
import numpy as np
import pytest

from pedigibbs.numerics.round_trip import round_trip


@pytest.mark.parametrize("wide", [False, True])
def test_a_batch_of_chains_gets_the_products_of_numpy(wide):
    rng = np.random.default_rng(0)
    chains, effects, components, animals = 2, 3, 1003, 1000
    matrix = rng.normal(size=(components, animals))
    values = rng.normal(size=(chains, effects, animals))
    gains = rng.normal(size=(chains, effects, effects, components))
    offsets = rng.normal(size=(chains, effects, components))
    expected = offsets + np.einsum("cefr,cfr->cer", gains, values @ matrix.T)

    def one_chain(matrix, *arrays):
        return round_trip(matrix, *arrays, wide)

    with jax.enable_x64(True):
        found, back = jax.vmap(one_chain, (None, 0, 0, 0))(matrix, values, gains, offsets)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(back, expected @ matrix, atol=1e-8)
