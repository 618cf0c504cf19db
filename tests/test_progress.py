"""Long work shows progress, and an interrupt leaves nothing behind."""

import pytest

import ordcat as oc
from ordcat import _progress
from tests.battery import CASES, fitted


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", -1)


def model(name):
    return CASES[name].of_table(CASES[name].table)


def test_quick_work_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 1e6)
    model("association").fit().order_test(reps=20, rng=1)
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("name", ["association", "probability", "logit", "latent"])
def test_a_long_fit_counts_its_steps(name, capsys):
    model(name).fit()
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert int(last.removeprefix("fitting: ").split()[0]) > 0


@pytest.mark.usefixtures("impatient")
def test_progress_can_be_turned_off(capsys):
    model("association").fit(progress=False).order_test(reps=20, progress=False)
    oc.bayes_factor(model("probability"), draws=500, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("impatient")
def test_a_bootstrap_counts_replicates(capsys):
    fitted("association", "ml").bootstrap(20, rng=1)
    assert "20/20" in capsys.readouterr().err


def test_an_interrupted_fit_can_be_run_again(monkeypatch, capsys):
    def interrupt():
        raise KeyboardInterrupt

    classes = model("latent")
    with monkeypatch.context() as patched:
        patched.setattr(_progress, "pulse", interrupt)
        with pytest.raises(KeyboardInterrupt):
            classes.fit(progress=True)
    assert capsys.readouterr().err.endswith("\n")
    assert classes.fit().llf == fitted("latent", "ml").llf
