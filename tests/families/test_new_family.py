"""The manual's recipe for a new model, followed for a toy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

import ordcat as oc
from ordcat.constraints.algebra import joined
from ordcat.families.cells.data import CellData
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.likelihood.specification import Specification
from ordcat.models.cells.model import CellModel
from ordcat.models.cells.results import CellResults
from ordcat.solvers import functions
from ordcat.tables.read import read_table
from tests.helpers import close, within_monte_carlo


class Tilt(CellParameterization):
    """Each level is exp(slope) times as likely as the one before."""

    poisson = False

    @cached_property
    def predictor(self):
        logits = self.x.mapped(1.0 * self.outcomes.cells)
        return functions.log_softmax(logits, self.outcomes.groups)

    def start(self, prob):
        return np.zeros((len(prob), 1))


@dataclass(frozen=True, eq=False)
class TiltSpecification(Specification):
    pass


class TiltData(CellData):
    model_name, title, names = "TiltModel", "geometric model", ["slope"]

    def __init__(self, specification):
        super().__init__(specification)
        self.use_grid(np.zeros((0, 1), dtype=int), ())


class TiltFamily(CellFamily, reads=TiltSpecification):
    data_class = TiltData

    @cached_property
    def parameterization(self):
        return Tilt(self.data, 1)


class TiltModel(CellModel):
    _results_class = CellResults

    def __init__(self, table, constraints=None):
        self._specify(TiltSpecification(read_table(table, None), joined(constraints)))


def test_it_gets_constraints_and_both_kinds_of_test():
    res = TiltModel([90, 110, 112], oc.coef("slope") >= 0).fit()
    close(res.fittedvalues @ np.arange(3), 110 + 2 * 112, 1e-6)
    test = res.lr_test("equality", "chibar")
    close(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2, 1e-9)
    within_monte_carlo(res.lr_test("equality", "bootstrap", rng=1), test.pvalue, np.inf)
