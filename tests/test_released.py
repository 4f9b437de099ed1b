"""A program written against a release keeps working. The stored signatures are never edited."""

import importlib
import inspect
import json
import operator
import re
import runpy
import sys

import numpy as np
import pytest

import phmc_jax as phmc
from tests.truth import KEY, ROOT, squares

SIGNATURES = {
    f"{name} {path.stem[-7:]}": arguments
    for path in sorted(ROOT.glob("tests/released_signatures*.json"))
    for name, arguments in json.loads(path.read_text()).items()
}
TARGET, START = phmc.Target(squares, phmc.penalties.L1(2.0), (1.0,)), np.zeros(2)
# Defaults that have changed, each with its step in CHANGELOG.md.
CHANGED = {("inverse_problem", "noise"), ("sample", "thin")}
FLAGS = {
    "accelerators": "platform cases chains",
    "imaging": "problems size",
    "megapixel": "size draws",
    "unknowns": "problems seeds limit",
    "calibration": "hundreds",
    "deblurring": "size",
    "demo": "size",
    "long_runs": "size draws",
    "paper": "problems replications iterations seconds entries",
    "per_gradient": "problems seeds",
    "race": "problems samplers seeds limit resume whole",
    "scaling": "sizes chains",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_keeps_its_name_place_and_default(name):
    module, attribute = name.split()[0].split(":")
    found = operator.attrgetter(attribute)(importlib.import_module(module))
    if not SIGNATURES[name]:
        assert found is not None
        return
    now = [each for each in inspect.signature(found).parameters.values() if each.name != "self"]
    by_name = {each.name: each for each in now}
    for place, (argument, kind, default) in enumerate(SIGNATURES[name]):
        parameter = by_name.pop(argument)
        if kind != "KEYWORD_ONLY":
            assert (now[place], parameter.kind.name) == (parameter, kind)
        assert default in (None, repr(parameter.default)) or (attribute, argument) in CHANGED
    assert all(new.default is not new.empty for new in by_name.values())


def has(thing, names):
    return all(getattr(thing, name) is not None for name in names.split())


def test_results_keep_their_fields():
    result = phmc.sample(KEY, TARGET, START)
    assert has(result, "draws stats weights tuning positions num_chains num_draws mean sd")
    assert {"lp", "acceptance_rate", "diverging", "energy", "n_steps", "step_size"} <= {
        *result.stats
    }
    assert has(result.tuning, "step_size smoothing trajectory_length inverse_mass method")
    positions, tuning = phmc.warm_up(KEY, TARGET, START)
    assert isinstance(tuning, phmc.Tuning)
    chains = phmc.run_chains(KEY, TARGET, positions, tuning, num_draws=3)
    assert chains._fields == ("draws", "stats", "weights", "positions")
    assert phmc.find_map(TARGET, START)._fields == (
        "position",
        "value",
        "converged",
        "num_iterations",
    )


def test_kernels_keep_their_fields():
    kernel = phmc.p_hmc(TARGET, step_size=0.1, num_steps=2, smoothing=0.1)
    state, info = kernel.step(key=KEY, state=kernel.init(position=START, key=KEY))
    assert state.position.shape == (2,)
    assert has(info, "acceptance_rate is_accepted diverging energy lp n_steps")


@pytest.mark.parametrize("benchmark", FLAGS)
def test_benchmarks_keep_their_flags(benchmark, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [benchmark, "--help"])
    monkeypatch.delitem(sys.modules, f"benchmarks.{benchmark}", raising=False)
    monkeypatch.delitem(sys.modules, f"benchmarks.{benchmark}.__main__", raising=False)
    with pytest.raises(SystemExit):
        runpy.run_module(f"benchmarks.{benchmark}", run_name="__main__")
    assert {"output", *FLAGS[benchmark].split()} <= {
        *re.findall(r"--(\w+)", capsys.readouterr().out)
    }


def test_make_keeps_its_targets():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {"demo", "test", "notebooks", "lint", "check", "site", "accelerators", "race"} <= set(
        targets
    )
