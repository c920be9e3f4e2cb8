"""What joint-distribution tests (Geweke 2004) share.

Each replicate draws parameters from the prior with SciPy, and records given them. The parameters
are then an exact posterior draw, and a right kernel keeps them one. So no statistic of parameters
and records may change its mean over the rounds. Replicates are independent, which makes the
standard errors exact.
"""

from contextlib import contextmanager
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
from herds import gene_drop, group_shares, herd, relationship, single_step
from scipy import stats

import pedigibbs
from pedigibbs import collapsed, gibbs
from pedigibbs.machine.compiling import compile_for
from pedigibbs.modelling.model.coordinates import position_of, variations_at
from pedigibbs.modelling.model.model import Effects, Variation
from pedigibbs.numerics.generator import round_key
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.sparse import Triplets
from pedigibbs.numerics.trees import cast
from pedigibbs.sampling.collapsed import tuning
from pedigibbs.sampling.collapsed.proposal import Proposal
from pedigibbs.sampling.gibbs import round as gibbs_round
from pedigibbs.sampling.gibbs.starts import blank
from pedigibbs.sampling.rotated import round as rotated
from pedigibbs.sampling.solvers.equations import trait_designs
from pedigibbs.sampling.solvers.marginal import marginalise

N = 2500
ALL_MUST_MOVE = True
RECORDS, PEDIGREE = herd(founders=6, young=10)
RECORDS[["a", "b"]] = (RECORDS[["a", "b"]] - [50, 5]) / [3, 0.5]
RECORDS["x"], RECORDS["w"] = (RECORDS["age"] - 28) / 6, 0.5 + RECORDS["pen"]
PEDIGREE["line"] = PEDIGREE["animal"] % 3
GENOTYPES = gene_drop(PEDIGREE, 60).iloc[[0, 3, 6, 7, 9, 10, 12, 15]]


def inverse_wishart(rng, df, scale, n=N):
    return stats.invwishart(df, scale).rvs(n, rng).reshape(n, len(scale), len(scale))


def half_t(rng, df, scales, n=N):
    weights = 1 / stats.invgamma(0.5, scale=np.array(scales) ** -2.0).rvs((n, len(scales)), rng)
    roots = np.sqrt(2 * df * weights)
    return (
        inverse_wishart(rng, df + len(scales) - 1, np.eye(len(scales)), n)
        * roots[:, None]
        * roots[:, :, None]
    )


def polya_urn(rng, precision, size):
    """Each level's cluster, named after its first member."""
    labels = np.tile(np.arange(size), (N, 1))
    for level in range(1, size):
        joins = rng.random(N) < level / (level + precision)
        labels[joins, level] = labels[joins, rng.integers(level, size=joins.sum())]
    return labels


def genetic_root(problem):
    """A root of the covariance of any groups and the animals. Fixed groups are left at zero."""
    pedigree = problem.records.pedigree
    ids = list(pedigree.ids)
    if problem.config.data.genotypes is not None:
        return np.linalg.cholesky(single_step(relationship(PEDIGREE), GENOTYPES).loc[ids, ids])
    root = np.linalg.cholesky(relationship(PEDIGREE).loc[ids, ids])
    if not pedigree.groups:
        return root
    shares = group_shares(PEDIGREE, "line").loc[ids].to_numpy()
    groups = np.vstack([np.eye(shares.shape[1]), shares]) * pedigree.groups.random
    return np.hstack([groups, np.vstack([0 * shares.T, root])])


@dataclass(frozen=True)
class Draws:
    """Every replicate's unknowns, in the model's units. `unknowns` has fields by component."""

    covariances: tuple
    effects: Effects
    unknowns: dict


def simulate(problem, draw, rng, roots=()):
    """Draws from the prior, and the residuals of every trait on every record.

    `draw` gives the covariances, and may end with the positions of structures and relationships.
    `roots` has that of K for each term, by its position, whose relationships are not the genetic.
    """
    model, layout = problem.model, problem.layout
    drawn = draw(rng)
    covariances = layout.in_model_units(drawn[: len(layout.matrices)])
    positions = drawn[-1] if len(drawn) > len(layout.matrices) else {}
    unknowns, random = dict(positions), []
    for index, term in enumerate(model.terms):
        noise = rng.normal(size=(N, len(term.traits), term.size))
        if term.distribution.is_of_markers:
            unknowns[f"effects/{index}"], noise = from_a_mixture(problem, rng)
            random.append(np.linalg.cholesky(covariances[index]) @ noise)
            continue
        if not term.distribution.normal:
            precision = rng.gamma(3, size=N)
            labels = polya_urn(rng, precision, term.size)
            unknowns[f"effects/{index}"] = {"precision": precision, "labels": labels}
            noise = np.take_along_axis(noise, labels[:, None], axis=2)
        if (name := f"relationship/{index}") in positions:
            unknowns[name], matrices = positions[name]
            noise = noise @ np.linalg.cholesky(matrices).mT
        elif term.relationship.has_parts:
            noise = term.relationship.simulate(rng, noise[..., 0].size).T.reshape(noise.shape)
        elif index in roots:
            noise = noise @ roots[index].T
        elif term.relationship.related:
            noise = noise @ genetic_root(problem).T
        random.append(np.linalg.cholesky(covariances[index]) @ noise)

    noise = rng.normal(size=(N, *model.records.shape))
    residuals = np.linalg.cholesky(covariances[-1]) @ noise
    if model.classes > 1:
        of_females = np.linalg.cholesky(covariances[-2]) @ noise
        residuals = np.where(problem.records.labels["sex"] == "F", of_females, residuals)
    if problem.config.residuals.distribution == "student_t":
        df = rng.gamma(2, 10, N) if model.residuals.sampled else np.full(N, 4.0)
        weights = rng.gamma(df[:, None] / 2, 2 / df[:, None], (N, len(model.pattern)))
        unknowns["residuals"] = {"df": df, "weights": weights}
        residuals /= np.sqrt(weights)[:, None]
    return Draws(
        covariances, Effects(fixed_effects(problem, rng), tuple(random)), unknowns
    ), residuals


def from_a_mixture(problem, rng):
    """A mixture's unknowns, and its effects at a variance of 1, as docs/genomics.md states them."""
    (table,), term = problem.config.priors.genetic, problem.genetic
    effects, levels = len(term.traits), problem.markers.levels
    variances = np.array(table.variances or [0, 1])
    shares = rng.dirichlet(table.counts, (N, effects))
    classes = (rng.random((N, effects, len(levels), 1)) > shares.cumsum(-1)[:, :, None]).sum(-1)
    deviations = np.sqrt(variances[classes] / (shares @ variances)[..., None])
    has_base = problem.markers.base > 0
    classes[..., -1], deviations[..., -1] = has_base, has_base

    parts = term.relationship.simulate(rng, N * effects)
    of_markers = parts[levels] * deviations.reshape(N * effects, -1).T
    rows = term.relationship.levels["components"]
    parts[rows] = np.pad(of_markers, ((0, len(rows) - len(levels)), (0, 0)))
    classes = np.pad(classes, ((0, 0), (0, 0), (0, len(rows) - len(levels))))
    velocity = rng.normal(size=shares.mT.shape)
    unknowns = {"classes": classes.mT, "shares": shares.mT, "velocity": velocity}
    unknowns["step"] = np.full((N, effects), 0.5)
    return unknowns, term.relationship.completed(parts).T.reshape(N, effects, -1)


def stated(problem):
    """The positions of the effects that `[priors.effects]` names, and their means and sds."""
    tables = problem.config.priors.effects
    positions = [problem.labels.find(label)[1].item() for label in tables]
    return positions, *np.array([(table.mean, table.sd) for table in tables.values()]).T


def fixed_effects(problem, rng):
    """Zeros under flat priors. Stated ones must name every effect that is not held at zero."""
    model, labels = problem.model, problem.labels
    flat = np.zeros((N, model.size))
    if problem.config.priors.effects:
        positions, means, deviations = stated(problem)
        theirs = rng.normal(means, deviations, (N, len(means))) - labels.offset[positions]
        flat[:, positions] = np.linalg.solve(
            labels.readout[positions][:, positions].toarray(), theirs.T
        ).T
    return tuple(flat[:, columns] for columns in model.effects_from(np.arange(model.size)).fixed)


def flattened(effects):
    return np.hstack([np.reshape(part, (N, -1)) for part in (*effects.fixed, *effects.random)])


def fitted(problem, effects):
    flat = flattened(effects)
    return np.stack([(design @ flat.T).T for design in trait_designs(problem.model)], axis=1)


def statistics(problem, draws, records):
    """Bounded or logarithmic functions of the parameters, and of how they fit the records."""
    model, found = problem.model, {}
    for name, values in problem.parameters(draws.covariances).items():
        if name.startswith(("var(", "cor(")) and np.ptp(values) > 1e-9:
            values = np.log(values) if name.startswith("var(") else values
            found |= {name: values, f"{name} squared": values**2}
    residuals = (records - fitted(problem, draws.effects)) * model.observed
    random = list(draws.effects.random)
    if problem.groups:  # Under a flat prior, only what is left of the groups has a distribution.
        shares = group_shares(PEDIGREE, "line").loc[list(problem.records.pedigree.ids)].to_numpy()
        count = shares.shape[1]
        random[0] = random[0][..., count:] - random[0][..., :count] @ shares.T
    for index, values in enumerate([*random, residuals]):
        variances = np.diagonal(draws.covariances[index], axis1=1, axis2=2)
        scaled = values / np.sqrt(variances)[..., None]
        if values is residuals:
            scaled = np.delete(scaled, model.dispersions, axis=1)
        for row in range(scaled.shape[1]):
            found[f"size {index}.{row}"] = np.log(1e-9 + (scaled[:, row] ** 2).mean(-1))
        if (products := scaled[:, 0] * scaled[:, -1]).any():  # Two traits may share no record.
            found[f"products {index}"] = np.tanh(products.mean(-1))
        found[f"mean {index}"] = np.tanh(scaled[:, 0].mean(-1) ** 2)
    if problem.config.priors.effects:
        positions, means, deviations = stated(problem)
        theirs = problem.labels.readout[positions] @ flattened(draws.effects).T
        scores = (theirs.T + problem.labels.offset[positions] - means) / deviations
        for label, score in zip(problem.config.priors.effects, scores.T, strict=True):
            found |= {label: score, f"{label} squared": score**2}
    for name, own in draws.unknowns.items():
        found |= {f"{name} {key}": values for key, values in unknown_statistics(name, own).items()}
    return found


def unknown_statistics(name, own):
    if name.startswith("effects") and "shares" in own:
        acts, logs = own["classes"] > 0, np.log(own["shares"])
        return {
            "markers": acts.sum(axis=(1, 2)),
            "classes": own["classes"].sum(axis=(1, 2)),
            "neighbours": (acts[:, 1:] & acts[:, :-1]).sum(axis=(1, 2)),
            "none": logs[:, 0].sum(-1),
            "largest": logs[:, -1].sum(-1),
            "largest squared": (logs[:, -1] ** 2).sum(-1),
        }
    if name.startswith("effects"):
        labels = own["labels"]
        return {
            "precision": np.log(own["precision"]),
            "clusters": (labels == np.arange(labels.shape[1])).sum(axis=1),
            "shared pairs": (labels[:, None] == labels[..., None]).sum(axis=(1, 2)),
        }
    if name == "residuals" and isinstance(own, dict):
        sampled = {"df": np.log(own["df"])} if np.ptp(own["df"]) else {}
        return {"weights": np.tanh(np.log(own["weights"]) ** 2).mean(-1)} | sampled
    if name.startswith("prior"):
        return {"length": np.log((own**2).sum(axis=1))}
    if name.startswith("relationship"):
        return {f"{at}^{power}": row**power for at, row in enumerate(own.T) for power in (1, 2)}
    return {}


def compiled(function, *arguments):
    """Compiling is most of these tests, so it is brief."""
    return compile_for(jax.devices()[0], jax.jit(function).lower(*arguments), brief=True)


@contextmanager
def only(*kinds):
    """A Gibbs round of just some kinds of update. What they do not move is then not judged."""
    every = gibbs_round.list_updates

    def some(planner):
        return [update for update in every(planner) if isinstance(update, kinds)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gibbs_round, "list_updates", some)
        patch.setitem(globals(), "ALL_MUST_MOVE", False)
        yield


def run(step, states, plan, data, with_data, rounds, in_turn=False):
    """Chains go `in_turn` where their steps differ in length: a batch waits for its longest."""

    def chain(number, state, data, plan):
        def one(index, state):
            return step(round_key(1, number, index), state, with_data(plan, data))[0]

        return jax.lax.fori_loop(0, rounds, one, state)

    def one_by_one(numbers, states, data, plan):
        return jax.lax.map(lambda each: chain(*each, plan), (numbers, states, data))

    chains = one_by_one if in_turn else jax.vmap(chain, (0, 0, 0, None))
    arguments = cast((np.arange(N), states, data, plan), "float64")
    return jax.device_get(compiled(chains, *arguments)(*arguments))


def replicated(tree):
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], N, axis=0), tree)


def run_gibbs(problem, draws, records, interweave=True, wide=False, families=None):
    """`records` has the latent values too. `families` has each one's fields for each replicate."""
    model = problem.model
    plan = gibbs.prepare(model, interweave, wide=wide, adaptation=0)
    start = replicated(blank(plan, problem.neutral))
    unknowns = dict(start.unknowns)
    for name, own in draws.unknowns.items():
        unknowns[name] = unknowns[name]._replace(**own) if isinstance(own, dict) else own

    def in_slots(values):
        return np.stack([plan.slots.gather(own * model.observed) for own in values])

    residuals = in_slots(records - fitted(problem, draws.effects))
    packed = model.pack(draws.covariances)
    start = replace(
        start, covariances=packed, effects=draws.effects, residuals=residuals, unknowns=unknowns
    )
    measured = ~np.isin(np.arange(len(model.records)), model.latent_traits)[:, None]

    def with_data(plan, data):
        values, fields = data
        own = tuple(
            replace(one, **new) for one, new in zip(plan.model.families, fields, strict=True)
        )
        return replace(
            plan,
            model=replace(plan.model, families=own),
            design=replace(plan.design, records=values),
        )

    data = in_slots(records * measured), families or [{}] * len(measured)
    after = run(gibbs.step, start, plan, data, with_data, 30)
    unknowns = {
        name: own._asdict() if isinstance(own, tuple) else own
        for name, own in after.unknowns.items()
    }
    return Draws(model.unpack(after.covariances), after.effects, unknowns)


def positions_of(model, draws):
    def variation(index):
        return jax.tree.map(lambda own: own[index], Variation(draws.covariances, draws.unknowns))

    return np.stack([position_of(model, variation(index)) for index in range(N)])


def run_collapsed(problem, draws, records, nuts=False):
    model, marginal = problem.model, marginalise(problem.model)
    positions = positions_of(model, draws)
    proposal = Proposal.around(positions.mean(0), np.cov(positions.T))
    proposal = proposal if nuts else tuning.with_root_scales(proposal, model)
    plan = replace(tuning.untuned(marginal), proposal=proposal, nuts=nuts, adaptation=0)
    start = replicated(collapsed.round.blank(plan, problem.neutral))
    start = replace(start, position=positions, step_size=np.full(N, 0.25))

    # Each replicate has its own right-hand sides: W′y and y′y for each pattern and pair of slots.
    values = np.stack([marginal.slots.gather(own) for own in records])
    in_pattern = model.pattern == np.arange(model.patterns.shape[1])[:, None]
    designs = np.stack([problem.equations.in_slot(at).toarray() for at in range(values.shape[-1])])
    placing = np.eye(len(marginal.pattern.pivots) * marginal.pattern.width)[marginal.places.flat()]
    right = np.einsum("pr,are,nrb->npabe", in_pattern, designs @ placing, values, optimize=True)
    right = right.reshape(N, -1, len(marginal.pattern.pivots), marginal.pattern.width)
    squares = np.einsum("pr,nra,nrb->npab", in_pattern, values, values).reshape(N, -1)
    features = marginal.squares.columns
    if of_priors := problem.equations.stated:
        constant = of_priors.right @ placing[: len(of_priors.right)]
        constant = constant.reshape(1, 1, *right.shape[2:]).repeat(N, axis=0)
        right, features = np.concatenate([constant, right], axis=1), np.append(0, features)
    rows = np.tile(np.arange(right[0, 0].size), len(features))
    columns = features.repeat(right[0, 0].size)

    def with_data(plan, data):
        right = Triplets(rows, columns, data[0].reshape(-1))
        squares = replace(plan.marginal.squares, values=data[1])
        return replace(plan, marginal=replace(plan.marginal, right=right, squares=squares))

    after = run(collapsed.step, start, plan, (right, squares), with_data, 3 if nuts else 40, nuts)
    unknowns = variations_at(model, after.position)[0].positions
    return Draws(model.unpack(after.covariances), after.effects, unknowns)


def run_rotated(problem, draws, records, residuals, rescaling=False):
    """The chains start at the simulated values, missing records included."""
    model = problem.model
    plan = replace(rotated.prepare(model, adaptation=0), rescaling=rescaling)
    rotation = plan.rotation
    if shares := plan.coordinates.shares:
        positions = np.array(jax.vmap(shares.position)(draws.covariances[0], draws.covariances[-1]))
    else:
        own = [block for block in model.blocks if block.matrix not in rotation.unrelated]
        positions = positions_of(model.with_blocks(own), draws)
    others, complete = np.zeros((N, *rotation.used.shape)), residuals.copy()
    for index, term in enumerate(model.terms):
        for row, trait in enumerate(term.traits):
            effects = draws.effects.random[index][:, row]
            if index in rotation.unrelated:
                others[:, trait, rotation.places.random[index][row]] = effects
            else:
                loadings = 1 if term.loading(row) is None else term.loading(row)[0]
                complete[:, trait] += effects[:, term.levels[0]] * loadings
    rotated_records = complete @ rotation.vectors + np.einsum(
        "ntc,tcd->ntd", others, rotation.design
    )
    steps = replicated(Tuning.around(positions[0], positions.std(axis=0)))
    start = rotated.State(
        draws.covariances, draws.effects, positions, steps, rotated_records, others
    )

    def with_records(plan, records):
        return replace(
            plan, rotation=replace(plan.rotation, model=replace(plan.model, records=records))
        )

    after = run(rotated.step, start, plan, records, with_records, 6)
    return Draws(after.covariances, after.effects, {})


def worst_departure(case, kernel, seed=1, **options):
    config, draw = case
    problem = pedigibbs.build(config, records=RECORDS, pedigree=PEDIGREE)
    draws, residuals = simulate(problem, draw, np.random.default_rng(seed))
    records = (fitted(problem, draws.effects) + residuals) * problem.model.observed
    options |= {"residuals": residuals} if kernel is run_rotated else {}
    after = kernel(problem, draws, records, **options)
    return largest_change(statistics(problem, draws, records), statistics(problem, after, records))


def largest_change(before, after):
    # A kernel that stood still would pass, so it must have moved.
    if ALL_MUST_MOVE:
        assert not [name for name in before if (before[name] != after[name]).mean() <= 0.5]
    moved = [name for name in before if not np.allclose(before[name], after[name], 0, 1e-9)]
    assert moved
    scores = {name: abs(stats.ttest_rel(before[name], after[name]).statistic) for name in moved}
    return max(scores.values()), max(scores, key=scores.get)
