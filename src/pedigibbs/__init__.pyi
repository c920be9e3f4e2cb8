# For editors and type checkers, which cannot follow the lazy imports of __init__.py.

from pedigibbs import config as config
from pedigibbs.answering.reports import plots as plots
from pedigibbs.answering.results.run import Run as Run
from pedigibbs.config import Config as Config
from pedigibbs.errors import InputError as InputError
from pedigibbs.errors import RunError as RunError
from pedigibbs.errors import Stopped as Stopped
from pedigibbs.modelling.components.covariances.quartiles import match_quartiles as match_quartiles
from pedigibbs.numerics.rejection import adaptive_rejection as adaptive_rejection
from pedigibbs.numerics.trees import pad_alike as pad_alike
from pedigibbs.sampling import collapsed as collapsed
from pedigibbs.sampling import gibbs as gibbs
from pedigibbs.verbs.benchmark import benchmark as benchmark
from pedigibbs.verbs.check import check as check
from pedigibbs.verbs.check import pedigree as pedigree
from pedigibbs.verbs.compare import compare as compare
from pedigibbs.verbs.exchange import export as export
from pedigibbs.verbs.exchange import import_setup as import_setup
from pedigibbs.verbs.fit import fit as fit
from pedigibbs.verbs.fit import load as load
from pedigibbs.verbs.fit import resume as resume
from pedigibbs.verbs.power import power as power
from pedigibbs.verbs.predict import predict as predict
from pedigibbs.verbs.prior import prior as prior
from pedigibbs.verbs.report import report as report
from pedigibbs.verbs.select import select as select
from pedigibbs.verbs.solve import build as build
from pedigibbs.verbs.solve import marginal_likelihood as marginal_likelihood
from pedigibbs.verbs.solve import solve as solve
from pedigibbs.verbs.studies import couple as couple
from pedigibbs.verbs.studies import simulate as simulate
from pedigibbs.verbs.studies import sweep as sweep
from pedigibbs.verbs.validate import validate as validate

__version__: str
