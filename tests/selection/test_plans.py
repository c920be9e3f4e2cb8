"""Contributions against a dense solver, matings against enumeration, and bad input."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, herd, needs_shared, relationship
from scipy.optimize import minimize

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.selection import kinship, matings

_, PEDIGREE = herd(founders=10, young=40)
A = relationship(PEDIGREE)
IDS = np.arange(29, 51)
CANDIDATES = pd.DataFrame(
    {
        "id": IDS,
        "sex": np.where(IDS % 2, "M", "F"),
        "milk": np.random.default_rng(0).normal(100, 10, len(IDS)),
        "fat": np.random.default_rng(1).normal(size=len(IDS)),
        "straws": 3 + IDS % 7,
        "promised": (IDS == 30) * 2,
    }
)
INDEX = CANDIDATES["milk"] - 4 * CANDIDATES["fat"]
AMONG = A.loc[IDS.astype(str), IDS.astype(str)].to_numpy()


def select(out=None, candidates=CANDIDATES, **keys):
    config = {"index": {"milk": 1, "fat": -4}, "plan": {"offspring": 20, "kinship": 0.14}}
    changes = {key.replace("__", "."): value for key, value in keys.items()}
    return pedigibbs.select(config, out, pedigree=PEDIGREE, candidates=candidates, set=changes)


def in_order(decision, column):
    return decision.candidates.set_index("animal").loc[IDS.astype(str), column].to_numpy()


def dense_optimum(limit, groups, least, most):
    constraints = [{"type": "ineq", "fun": lambda c: 10 * (limit - c @ AMONG @ c / 2)}]
    constraints.append({"type": "eq", "fun": lambda c: groups @ c - 1 / len(groups)})
    centred = (INDEX - INDEX.mean()).to_numpy() / 10
    return minimize(
        lambda c: -centred @ c,
        np.full(len(IDS), 1 / len(IDS)),
        jac=lambda c: -centred,
        method="SLSQP",
        bounds=np.column_stack(np.broadcast_arrays(least / 40, most / 40 + 0 * IDS)),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 1000},
    ).x


BY_SEX = np.array([IDS % 2, 1 - IDS % 2])
CASES = {
    "free": ({}, np.ones((1, len(IDS))), 0, 40),
    "sexes": ({"candidates__sex": "sex"}, BY_SEX, 0, 20),
    "bounds by sex": (
        {"candidates__sex": "sex", "candidates__most": {"male": "straws", "female": 4}},
        BY_SEX,
        0,
        np.where(IDS % 2, CANDIDATES["straws"], 4),
    ),
    "both bounds": (
        {"candidates__most": "straws", "candidates__least": "promised"},
        np.ones((1, len(IDS))),
        CANDIDATES["promised"].to_numpy(),
        CANDIDATES["straws"].to_numpy(),
    ),
}


@pytest.fixture(params=["cone", "gradients"])
def either_optimiser(request, monkeypatch):
    if request.param == "gradients":
        monkeypatch.setattr(kinship, "_MOST_ANIMALS_TO_FACTOR", 0)


@pytest.mark.parametrize("name", CASES)
def test_contributions_equal_a_dense_solvers(name, either_optimiser):
    keys, groups, least, most = CASES[name]
    decision, right = select(**keys), dense_optimum(0.14, groups, least, most)
    assert np.allclose(in_order(decision, "contribution"), right, atol=2e-4)
    assert decision.info["gain"] == pytest.approx(INDEX @ right, abs=1e-4)
    assert decision.info["kinship"] == pytest.approx(0.14)

    offspring = in_order(decision, "offspring")
    assert (groups @ offspring == 40 / len(groups)).all()
    assert ((least <= offspring) & (offspring <= most)).all()
    whole = decision.info["whole_offspring"]
    assert whole["kinship"] == pytest.approx(offspring @ AMONG @ offspring / 3200)
    assert whole["kinship"] <= 0.14 and whole["gain"] == pytest.approx(INDEX @ offspring / 40)
    assert whole["gain"] > decision.info["gain"] - 0.05 * INDEX.std()

    frontier = decision.frontier
    assert (frontier.diff().dropna() > 0).all(axis=None)
    for limit, gain in frontier[1::4].to_numpy():
        assert gain == pytest.approx(INDEX @ dense_optimum(limit, groups, least, most), abs=2e-3)


def test_a_rate_of_inbreeding_counts_from_the_candidates_kinship():
    info = select(plan={"offspring": 50, "inbreeding_rate": 0.02}).info
    present = AMONG.mean() / 2
    assert info["kinship"] == pytest.approx(present + 0.02 * (1 - present))


def test_a_loose_limit_gives_the_best_alone():
    decision = select(plan__kinship=0.9, candidates__sex="sex", candidates__most=10)
    best = INDEX.groupby(CANDIDATES["sex"]).nlargest(2)
    assert decision.info["gain"] == pytest.approx(best.mean())


def pairings(slots):
    if not slots:
        yield []
        return
    for at in range(1, len(slots)):
        for rest in pairings(slots[1:at] + slots[at + 1 :]):
            yield [(slots[0], slots[at]), *rest]


@pytest.mark.parametrize("way", ["sexes", "assignment", "no sexes"])
@pytest.mark.parametrize("limit", [0.17, 0.2, 0.25])
def test_matings_equal_enumeration(way, limit, monkeypatch):
    if way == "assignment":
        monkeypatch.setattr(matings, "_MOST_PAIRS", 0)
    keys = {} if way == "no sexes" else {"candidates__sex": "sex"}
    decision = select(plan={"offspring": 6, "kinship": limit}, **keys)
    offspring = in_order(decision, "offspring")
    slots = np.repeat(np.arange(len(IDS)), offspring)
    males, females = slots[IDS[slots] % 2 == 1], slots[IDS[slots] % 2 == 0]
    every = (zip(males, order, strict=True) for order in permutations(females))
    every = pairings(list(slots)) if way == "no sexes" else every
    lowest = min(sum(AMONG[pair] for pair in pairs) / 2 for pairs in every)

    table = decision.matings
    assert table["offspring"] @ table["inbreeding"] == pytest.approx(lowest)
    assert np.allclose(table["inbreeding"], np.diag(A.loc[table["sire"], table["dam"]]) / 2)
    used = table.melt("offspring", ["sire", "dam"]).groupby("value")["offspring"].sum()
    assert (used.reindex(IDS.astype(str), fill_value=0) == offspring).all()


@pytest.mark.parametrize("keys", [{}, {"candidates__sex": "sex"}])
def test_matings_in_parts_still_give_each_parent_its_offspring(keys, monkeypatch):
    for name, value in {"_MOST_PAIRS": 0, "_MOST_ASSIGNED": 7, "_LEAST_CHOICE": 14}.items():
        monkeypatch.setattr(matings, name, value)
    decision = select(**keys)
    used = decision.matings.melt("offspring", ["sire", "dam"]).groupby("value")["offspring"].sum()
    assert (used.reindex(IDS.astype(str), fill_value=0) == in_order(decision, "offspring")).all()
    assert any("3 parts" in note for note in decision.info["notes"])


@needs_shared
def test_the_orchard_gives_its_published_gain(write, command, tmp_path):
    trees = (SHARED / "data/orchard/candidates.csv").as_posix()
    config = f"""
        source.pedigree = "{trees}"
        candidates = {{ file = "{trees}", most = "most_copies" }}
        index.value = 1
        plan = {{ offspring = 1400, kinship = {1 / 28} }}
    """
    status, printed, _ = command("select", write("plan.toml", config), "--out", tmp_path / "plan")
    assert status == 0 and "whole_offspring" in printed
    info = json.loads((tmp_path / "plan/run.json").read_text())
    assert info["gain"] == pytest.approx(439.116, abs=0.005) and info["gain_sd"] is None
    assert pd.read_csv(tmp_path / "plan/matings.csv")["offspring"].sum() == 1400


def test_the_lowest_kinship_in_an_error_can_be_typed_in(either_optimiser):
    with pytest.raises(InputError, match=r"plan\.kinship: the lowest kinship") as caught:
        select(plan__kinship=0.01)
    lowest = float(str(caught.value).split("reach is ")[1].split(",")[0])
    right = minimize(
        lambda c: c @ AMONG @ c / 2,
        np.full(len(IDS), 1 / len(IDS)),
        bounds=[(0, 1)] * len(IDS),
        constraints={"type": "eq", "fun": lambda c: c.sum() - 1},
        tol=1e-12,
    )
    assert lowest == pytest.approx(right.fun, abs=2e-5)
    assert select(plan__kinship=lowest).info["kinship"] == pytest.approx(lowest)


def changed(column, value):
    return CANDIDATES.assign(**{column: CANDIDATES[column].astype(object).mask(IDS == 31, value)})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"candidates": changed("id", 999)}, "row 3: the pedigree does not know 999"),
        ({"candidates": changed("id", 30)}, "rows 2, 3: 30 listed more than once"),
        ({"candidates": changed("milk", None)}, r"row 3: 'milk' is missing for 1 candidate \(31\)"),
        ({"candidates": changed("sex", ""), "candidates__sex": "sex"}, "row 3: 'sex' is missing"),
        ({"candidates": changed("sex", "X"), "candidates__sex": "sex"}, "'X' for 31"),
        ({"candidates": CANDIDATES[::2], "candidates__sex": "sex"}, "no female candidate"),
        ({"candidates": changed("straws", 1.5), "candidates__most": "straws"}, "whole number"),
        ({"candidates__most": 1}, "can be a parent 22 times in all, and 20 offspring need 40"),
        ({"candidates__least": 2}, "must be a parent 44 times"),
        ({"candidates__least": "promised", "candidates__most": 1}, "over `most` for 30"),
        ({"candidates__most": {"male": 3}}, "needs `sex`"),
        ({"index": {"mlik": 1}}, "Did you mean 'milk'"),
        ({"index": {"milk": 0}}, "every weight"),
        ({"plan__inbreeding_rate": 0.01}, "either `kinship` or `inbreeding_rate`"),
        ({"plan__relationships": "genomic"}, "needs a run with genotypes"),
        ({"source__run": "somewhere"}, "either `run`"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        select(tmp_path / "plan", **keys)
    assert not (tmp_path / "plan").exists()


def test_ids_stay_text_in_the_report_and_the_tables(tmp_path):
    names = {29: "=1+1", 30: "<script>x</script>"}
    config = {"index": {"milk": 1}, "candidates": {"least": 1}}
    config["plan"] = {"offspring": 20, "kinship": 0.2}
    frames = {"pedigree": PEDIGREE.replace(names), "candidates": CANDIDATES.replace({"id": names})}
    pedigibbs.select(config, tmp_path, **frames)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "'=1+1" in (tmp_path / "matings.csv").read_text()


def test_without_a_plan_candidates_are_only_ranked(tmp_path):
    config = {"index": {"milk": 1}, "candidates": {"subset": {"sex": {"values": "F"}}, "most": 3}}
    decision = pedigibbs.select(config, tmp_path, pedigree=PEDIGREE, candidates=CANDIDATES)
    right = CANDIDATES.query("sex == 'F'").sort_values("milk", ascending=False)["id"]
    assert decision.candidates["animal"].tolist() == right.astype(str).tolist()
    assert {path.name for path in tmp_path.glob("*.csv")} == {"candidates.csv"}
    assert "have no effect" in decision.info["warnings"][0]
