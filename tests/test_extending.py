"""A new family, covariance structure, relationship and kernel. Each is one class and one line.

docs/architecture.md walks through the first. Each goes from TOML through `fit`, `resume`, the
model checks and the report, and is held against quadrature over dense algebra.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from herds import assert_close_in_errors
from scipy import special, stats

import pedigibbs
from pedigibbs.modelling.components.families.counts import Counts
from pedigibbs.modelling.model.prior import Stated, Structure
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.numerics.draws import alone
from pedigibbs.numerics.sparse import Triplets
from pedigibbs.numerics.trees import pytree
from pedigibbs.registry import FAMILIES, PRIORS, RELATIONSHIPS, Keys
from pedigibbs.sampling.gibbs.kernel import Gibbs
from pedigibbs.sampling.kernels import KERNELS


@pytree
class Geometric(Counts):
    """Failures before a success, with the latent value as the log of their mean."""

    title: ClassVar[str] = "a geometric trait"

    @staticmethod
    def guess(values, auxiliary):
        return np.log(values + 0.5)

    def log_likelihood(self, latent, parameters):
        return self.counts * latent - (self.counts + 1) * jax.nn.softplus(latent)

    def distribution(self, latent, parameters):
        return stats.nbinom, (1, special.expit(-latent))


@pytree
class CommonCorrelation(Structure):
    """One variance, which is log-normal about `typical`, and one correlation, uniform on (0, 1)."""

    title: ClassVar[str] = "a common correlation"
    keys: ClassVar[Keys] = Keys(required=("typical",))
    typical: object
    units: object

    @classmethod
    def from_table(cls, table):
        return Stated(cls(np.float64(table.settings.typical), np.outer(table.units, table.units)))

    def dimension(self, size):
        return 2

    def at(self, position, size, residual):
        correlation = jax.nn.sigmoid(position[1])
        shape = correlation + (1 - correlation) * jnp.eye(size, dtype=position.dtype)
        log_prior = jax.scipy.stats.norm.logpdf(position[0]) + jnp.log(
            correlation * (1 - correlation)
        )
        return self.typical * jnp.exp(position[0]) * shape / self.units, log_prior

    def position_of(self, covariance, residual):
        return np.array([np.log((covariance * self.units)[0, 0] / self.typical), 0])

    def simulate(self, rng, residual):
        return None

    def log_constant(self):
        return 0.0


@pytree
class Chain(Parametric):
    """Levels numbered along a line. Neighbours have a correlation that is uniform on (−1, 1)."""

    title: ClassVar[str] = "a chain"

    @classmethod
    def from_levels(cls, table, levels):
        places = levels.astype(int)
        at_end = np.isin(places, [places.min(), places.max()])
        numbers = np.diag(2 - at_end) + 3 * (np.abs(places[:, None] - places) == 1)
        return cls(np.ones(len(levels)), Triplets.of(sp.csr_array(numbers)), np.zeros(1))

    def inverse_values(self):
        rho = jnp.tanh(self.position[0])
        return jnp.stack([1, 1 + rho**2, -rho]) / (1 - rho**2)

    def log_det_inverse(self):
        return 2 * (self.count - 1) * jnp.log(jnp.cosh(self.position[0]))

    def log_prior(self):
        return -jnp.log(2 * jnp.cosh(self.position[0]) ** 2)

    def named(self, traced, subject):
        return {f"rho({subject.name})": np.tanh(traced["position"][..., 0])}


class Twice(Gibbs):
    """Two rounds as one."""

    @staticmethod
    def step(key, state, plan, choose=alone):
        def one(state, key):
            return Gibbs.step(key, state, plan)

        state, infos = jax.lax.scan(one, state, jax.random.split(key))
        return state, jax.tree.map(lambda both: both[1], infos)


@pytest.fixture(autouse=True)
def registered():
    FAMILIES.register("geometric", Geometric)
    PRIORS.register("common_correlation", CommonCorrelation)
    RELATIONSHIPS.register("chain", Chain)
    yield
    FAMILIES.unregister("geometric")
    PRIORS.unregister("common_correlation")
    RELATIONSHIPS.unregister("chain")


@pytest.fixture
def fitted(tmp_path, write):
    """Fit a model that is written in TOML, and add draws to it."""

    def fit(records, text, kernel="gibbs"):
        write("records.csv", records.to_csv(index=False))
        config = write("fit.toml", f'data.records = "records.csv"\nsampler.draws = 500\n{text}')
        pedigibbs.fit(config, tmp_path / kernel, set={"sampler.kernel": kernel})
        run = pedigibbs.resume(tmp_path / kernel, 6000 if kernel == "gibbs" else 2000)
        assert run.converged
        assert all(
            0 < row["p"] < 1 for trait in run.checks["traits"] for row in trait["statistics"]
        )
        return run, (run.folder / "report.html").read_text()

    return fit


def log_likelihood(values, design, covariances):
    """The restricted one at each of a stack of covariances, with fixed effects of density 1."""
    contrasts = np.linalg.svd(design)[0][:, design.shape[1] :]
    roots = np.linalg.cholesky(contrasts.T @ covariances @ contrasts)
    whitened = np.linalg.solve(roots, contrasts.T @ values)
    each = stats.norm.logpdf(whitened) - np.log(np.diagonal(roots, axis1=1, axis2=2))
    return each.sum(axis=1) - np.linalg.slogdet(design.T @ design)[1] / 2


def test_a_new_family(fitted):
    counts = np.random.default_rng(0).geometric(0.3, 96) - 1
    text = 'traits.y.family = "geometric"\npriors.residual = { family = "fixed", value = 0.25 }'
    run, page = fitted(pd.DataFrame({"y": counts}), text)
    assert "as a geometric trait" in page and "share of zeros" in page

    means, (nodes, weights) = np.linspace(-0.5, 2, 200), special.roots_hermitenorm(30)
    successes = special.expit(-means[:, None] - 0.5 * nodes)
    chances = stats.geom.pmf(counts[:, None, None] + 1, successes) @ weights
    logs = np.log(chances).sum(axis=0) + stats.norm(0, 10).logpdf(means)
    assert_close_in_errors(run.draws["intercept.y"], special.softmax(logs) @ means)


@pytest.mark.thorough
def test_a_new_covariance_structure(fitted):
    rng, pens = np.random.default_rng(0), np.arange(30) // 3
    values = (
        2 * rng.normal(size=(10, 1))[pens]
        + rng.normal(size=(10, 3))[pens]
        + rng.normal(size=(30, 3))
    )
    text = "".join(f'traits.{name}.random = ["pen"]\n' for name in "abc")
    text += 'priors.random.pen = { family = "common_correlation", typical = 3 }\n'
    text += 'priors.residual = { family = "fixed", value = [1, 1, 1] }'
    records = pd.DataFrame(values, columns=list("abc")).assign(pen=pens)
    runs = [fitted(records, text, kernel) for kernel in ("gibbs", "collapsed")]

    logs, rho = (
        own.ravel() for own in np.meshgrid(np.linspace(-2, 3, 26), (np.arange(50) + 0.5) / 50)
    )
    variance = 3 * np.exp(logs)
    matrices = variance[:, None, None] * (np.eye(3) + rho[:, None, None] * (1 - np.eye(3)))
    covariances = np.kron(matrices, pens[:, None] == pens) + np.eye(90)
    joint = log_likelihood(values.T.ravel(), np.kron(np.eye(3), np.ones((30, 1))), covariances)
    joint += stats.norm.logpdf(logs)
    for run, page in runs:
        assert "common_correlation(typical = 3)" in page
        assert_close_in_errors(run.draws["var(pen.b)"], special.softmax(joint) @ variance)
        assert_close_in_errors(run.draws["cor(pen.a,pen.c)"], special.softmax(joint) @ rho)
    for row in pedigibbs.compare(*(run for run, _ in runs)).summary.itertuples():
        assert (
            abs(row.log_evidence - special.logsumexp(joint) - np.log(0.2 / 50))
            < 4 * row.evidence_mcse
        )


@pytest.mark.thorough
def test_a_new_relationship_with_a_sampled_parameter(fitted, tmp_path):
    rng = np.random.default_rng(0)
    plots = rng.permutation(np.arange(48) // 2)
    distances = np.abs(plots[:, None] - plots)
    values = rng.multivariate_normal(
        np.zeros(48), 2 * 0.6**distances + np.eye(48), method="cholesky"
    )
    text = 'traits.y.random = ["plot"]\nrelationships.plot.kind = "chain"\n'
    text += 'priors.random.plot = { family = "uniform", upper = 6 }\n'
    text += 'priors.residual = { family = "fixed", value = 1 }'
    records = pd.DataFrame({"plot": plots, "y": values})

    middles = (np.arange(80) + 0.5) / 80
    variance, rho = (own.ravel() for own in np.meshgrid(6 * middles, 2 * middles - 1))
    covariances = variance[:, None, None] * rho[:, None, None] ** distances + np.eye(48)
    logs = log_likelihood(values, np.ones((48, 1)), covariances)
    for kernel in ("gibbs", "collapsed"):
        run, page = fitted(records, text, kernel)
        assert "came from a chain" in page and "rho(plot)" in page
        assert_close_in_errors(run.draws["rho(plot)"], special.softmax(logs) @ rho)
        assert_close_in_errors(run.draws["var(plot.y)"], special.softmax(logs) @ variance)
    solution = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    assert 0 <= solution.info["log_likelihood"] - logs.max() < 0.005


def test_a_new_kernel(fitted, monkeypatch):
    monkeypatch.setitem(KERNELS, "gibbs", Twice())
    values = np.random.default_rng(0).normal(size=20)
    run, _ = fitted(
        pd.DataFrame({"y": values}), 'traits.y = {}\npriors.residual.family = "jeffreys"'
    )
    assert_close_in_errors(run.draws["var(residual.y)"], values.var() * 20 / 17)


def test_a_component_that_lacks_a_member_is_refused():
    class Unfinished(Counts):
        def log_likelihood(self, latent, parameters):
            return -latent

    with pytest.raises(TypeError, match="Unfinished lacks distribution, guess, title"):
        FAMILIES.register("unfinished", Unfinished)


def test_a_key_of_a_new_component_is_checked_like_any_other():
    def refusal(prior):
        with pytest.raises(pedigibbs.InputError) as caught:
            pedigibbs.check({"traits": {"y": {}}, "priors": {"residual": prior}})
        return str(caught.value)

    assert "needs `typical`" in refusal({"family": "common_correlation"})
    assert "does not take `typical`" in refusal({"typical": 2})
    assert "Did you mean 'typical'?" in refusal({"family": "common_correlation", "typicl": 2})
