"""Time R's packages, and fetch their example data."""

import io
import subprocess
import tempfile
from pathlib import Path

import pandas as pd


def run(code, frame=None):
    """What some R code prints, with the frame as ``d``."""
    with tempfile.TemporaryDirectory() as folder:
        if frame is not None:
            frame.to_csv(Path(folder, "d.csv"), index=False)
            code = f'd <- data.table::setDF(data.table::fread("d.csv"))\n{code}'
        Path(folder, "job.R").write_text(code)
        return subprocess.run(
            ["Rscript", "job.R"], cwd=folder, check=True, capture_output=True, text=True
        ).stdout


def seconds(package, call, frame, repeats=3):
    """The median processor time of a call, after one to warm up."""
    code = f"""library({package}); set.seed(1); job <- function() try({call})
    if ({repeats} > 1) invisible(job())
    cat(median(replicate({repeats}, sum(system.time(job(), gcFirst = FALSE)[1:2]))))"""
    return float(run(code, frame))


def cells(counts):
    """An array as a frame of the factors a, b and c, with its counts in n."""
    levels = [[f"x{k:02}" for k in range(size)] for size in counts.shape]
    index = pd.MultiIndex.from_product(levels, names=list("abc")[: counts.ndim])
    return pd.Series(counts.ravel(), index, name="n").reset_index()


def gnm_call(terms):
    return f"gnm(n ~ {terms}, family = poisson, data = d, verbose = FALSE)"


def gnm_seconds(counts, terms="a + b + Mult(a, b)", repeats=3):
    return seconds("gnm", gnm_call(terms), cells(counts), repeats)


def dataset(name):
    return pd.read_csv(io.StringIO(run(f"write.csv({name}, row.names = FALSE)")))
