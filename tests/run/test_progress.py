import io
import signal
import sys

import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.run.drawing import Drawing
from tests.truth import KEY, squares

MODEL = (phmc.Target(squares, phmc.penalties.L1(), (1.0,)), np.zeros(3))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [Terminal, Notebook, io.StringIO])
def test_bar_shows_only_to_people_and_changes_no_draw(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    silent = phmc.sample(KEY, *MODEL, progress=False)
    assert stream.getvalue() == ""
    np.testing.assert_array_equal(phmc.sample(KEY, *MODEL).draws, silent.draws)
    words = ("warm-up", "400/400", "sampling", "<00:", "acceptance 0.", "0 divergent")
    assert {word in stream.getvalue() for word in words} == {kind is not io.StringIO}


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    whole = phmc.sample(KEY, *MODEL, num_draws=20_000)
    collect = Drawing._collect

    def press_ctrl_c(*args):
        collect(*args)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Drawing, "_collect", press_ctrl_c)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(phmc.SamplingWarning, match="Interrupted"):
        part = phmc.sample(KEY, *MODEL, num_draws=20_000)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert 0 < part.num_draws < 20_000
    np.testing.assert_array_equal(part.draws, whole.draws[:, : part.num_draws])
