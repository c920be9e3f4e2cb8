"""Phylogenies as relationships, against their definition, R's ape, and MCMCglmm."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pedigibbs
from pedigibbs import InputError

TREE = "(('Parus major':1,Pica_pica:2,'O''Hara (x)':0.5)90:1,(d:1.5,(e:1,f:1):0)[note]:0.5,g:3):7;"
TIPS = ["Parus major", "Pica pica", "O'Hara (x)", "d", "e", "f", "g"]
DEPTHS = np.array([2, 3, 1.5, 2, 1.5, 1.5, 3])
SHARED_PATHS = np.zeros((7, 7))
SHARED_PATHS[:3, :3], SHARED_PATHS[3:6, 3:6] = 1, 0.5
np.fill_diagonal(SHARED_PATHS, DEPTHS)
NEXUS = """#NEXUS
begin trees;
 translate 1 'Parus major', 2 Pica_pica, 3 'O''Hara (x)', 4 d, 5 e, 6 f, 7 g;
 tree one = [&R] ((1:1,2:2,3:0.5):1,(4:1.5,(5:1,6:1):0):0.5,7:3);
end;
"""


def config(path):
    return {"traits": {"y": {"random": ["species"]}}, "relationships": {"species": {"file": path}}}


def relationships(path, tips, recorded=None):
    recorded = recorded or tips
    records = pd.DataFrame({"species": recorded * 2, "y": np.sin(np.arange(2 * len(recorded)))})
    related = pedigibbs.build(config(path), records=records).related["species"]
    at = pd.Index(related.levels).get_indexer(tips)
    return related.relationship.times(np.eye(len(related.levels))[:, at])[at]


@pytest.mark.parametrize(("name", "text"), [("a.nwk", TREE), ("a.nex", NEXUS), ("a.txt", TREE)])
def test_tips_covary_by_their_shared_path(name, text, write):
    found = relationships(write(name, text), TIPS, recorded=TIPS[:-1])
    np.testing.assert_allclose(found, SHARED_PATHS / DEPTHS.mean(), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a:1,b:-0.1):1,c:1);", "branch to .*b.* has a length of -0.1"),
        ("((a,b),c);", "has no length"),
        ("((a:1,b:1):1,x:1);", "no tip is named .*c"),
        ("((a:1,b:1):1,c:1);\n((a:1,c:1):1,b:1);", "2 trees"),
        ("((a:1,b:1):1,c:1", "no tree in Newick"),
        ("((a:1,b:1):1,(c:1,a:1):1);", "no tree in Newick|two tips"),
    ],
)
def test_bad_trees_are_refused(text, message, write):
    with pytest.raises(InputError, match=message):
        relationships(write("tree.nwk", text), list("abc"))


def test_a_ladder_of_thousands_is_read(write):
    text = "(" * 3000 + "s0:1" + "".join(f",s{at}:{at}):1" for at in range(1, 3001)) + ";"
    found = relationships(write("ladder.nwk", text), ["s0", "s1", "s3000"])
    np.testing.assert_allclose(found[0], [1, 2999 / 3000, 0], atol=1e-7)


def in_r(script, folder):
    """The table that a script prints, if R has the packages that it loads."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if "there is no package" in done.stderr:
        pytest.skip(done.stderr)
    done.check_returncode()
    return pd.read_csv(io.StringIO(done.stdout), index_col=0)


def test_relationships_equal_those_of_ape(tmp_path):
    script = """library(ape); set.seed(1); tree <- di2multi(rtree(60), 0.3)
    tree$tip.label[1:2] <- c("'one'", "'two'"); write.tree(tree, "tree.nwk")
    stopifnot(!is.binary(tree)); write.csv(vcv(tree))"""
    theirs = in_r(script, tmp_path)
    found = relationships(tmp_path / "tree.nwk", list(theirs.index.str.strip("'")))
    np.testing.assert_allclose(found, theirs / np.diag(theirs).mean(), atol=1e-7)


@pytest.mark.slow
def test_a_fit_agrees_with_mcmcglmm(tmp_path):
    script = """library(MCMCglmm); set.seed(1); tree <- rphylo(200, 1, 0.3)
    write.tree(tree, "tree.nwk")
    effects <- t(chol(vcv(tree, corr = TRUE))) %*% rnorm(200)
    records <- data.frame(species = tree$tip.label, y = effects[, 1] + rnorm(200))
    write.csv(records, "records.csv", row.names = FALSE); belief <- list(V = 1, nu = 2)
    fit <- MCMCglmm(y ~ 1, random = ~species, ginverse = list(species = inverseA(tree)$Ainv),
      data = records, prior = list(R = belief, G = list(belief)), nitt = 103000, verbose = FALSE)
    write.csv(summary(fit$VCV)$statistics)"""
    theirs = in_r(script, tmp_path)
    belief = {"family": "scaled_inverse_chi_square", "df": 2, "value": 1}
    model = config(tmp_path / "tree.nwk") | {"sampler": {"target_ess": 4000}}
    model["priors"] = {"residual": belief, "random": {"species": belief}}
    ours = pedigibbs.fit(model, records=tmp_path / "records.csv").summary.set_index("parameter")
    for name, row in (("var(species.y)", "species"), ("var(residual.y)", "units")):
        error = np.hypot(ours.at[name, "mcse_mean"], theirs.at[row, "Time-series SE"])
        assert abs(ours.at[name, "mean"] - theirs.at[row, "Mean"]) < 4 * error
        assert ours.at[name, "sd"] == pytest.approx(theirs.at[row, "SD"], rel=0.1)
