"""What the examples in docstrings and docs may take for granted."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import ordcat

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _examples(doctest_namespace, request):
    if request.node.path.suffix == ".py":  # the manual's pages show their imports
        doctest_namespace.update(oc=ordcat, np=np, pd=pd)
    yield
    pyplot.close("all")
