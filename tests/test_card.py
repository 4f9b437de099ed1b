"""`benchmarks.card`: the whole rehearsal, and what it does when a case goes wrong."""

import argparse
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks.accelerators import hlo
from benchmarks.card import schedule, verdicts, waves
from benchmarks.card.tensor_cores import forces_by
from benchmarks.problems import checkerboard, pima
from phmc_jax._core.tracing import equations
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.potential import Potential
from phmc_jax.target import prepare
from tests.truth import python, rng


@pytest.mark.slow
def test_the_rehearsal_runs_every_part_and_the_main_job_agrees(tmp_path):
    command = ("-m", "benchmarks.card", "--rehearse", "--minutes", 120, "--output", tmp_path)
    printed = (process := python(*command, stdout=subprocess.PIPE)).communicate()[0]
    assert process.returncode == 0, printed
    found = json.loads((tmp_path / "card.json").read_text())
    assert found["is_rehearsal"] and not found["tables"]["Cases that did not finish"], printed
    assert {case["part"] for case in found["cases"]} == {*schedule.PARTS, "answer", "rates"}
    assert [row["verdict"] for row in found["tables"]["The main job"]] == ["agrees"] * 7
    speeds = found["tables"]["Speed"]
    assert {row["sampler"] for row in speeds} >= {"phmc", *schedule.PEERS}
    assert all(row["its floor"] > 0 for row in speeds if row["sampler"].startswith("phmc"))
    assert [row["choice"] for row in found["tables"]["The open choices"]] == [*schedule.CHOICES]


def test_without_a_gpu_it_names_the_rehearsal(tmp_path):
    process = python("-m", "benchmarks.card", "--output", tmp_path, stderr=subprocess.PIPE)
    assert "--rehearse" in process.communicate()[1]
    assert process.returncode == 1 and not os.listdir(tmp_path)


def test_on_a_card_the_main_job_comes_first_and_the_chains_span_their_range():
    options = {"parts": schedule.PARTS[:-2], "problems": schedule.PROBLEMS, "peers": schedule.PEERS}
    planned = schedule.waves(
        argparse.Namespace(**options, rehearse=False, chains=None, seed=0, jobs=16)
    )
    assert {case.part for case in planned[0]} == {"main", "answer", "rates"}
    cases = [case for wave in planned for case in wave]
    for part in ("speed", "peers"):
        counts = {case.arguments["chains"] for case in cases if case.part == part}
        assert (min(counts), max(counts)) == (4, 16_384)
    assert all(len(wave) == 1 for wave in planned if wave[0].part == "cold")
    assert not any(case.is_rehearsed or case.arguments["is_small"] for case in cases)


class Script(waves.Case):
    """A case whose function is a line of Python, with ``report`` at hand."""

    def command(self, reports):
        report = f"lambda **k: print(json.dumps(k), file=open({str(reports)!r}, 'a'), flush=True)"
        return [sys.executable, "-c", f"import json, os, time; report = {report}; {self.function}"]


def test_a_case_that_crashes_or_hangs_loses_no_other(tmp_path, monkeypatch):
    done = "report(status='waiting'); input(); report(status='done')"
    hangs, crashes = "report(hangs=True); time.sleep(1e4)", "report(early=1); os.abort()"
    cases = [Script("speed", code, {}, {}, False) for code in (hangs, crashes, done)]
    # The clock moves only once all that can happen has, so a busy machine changes nothing.
    clock, written = [0.0], []
    monkeypatch.setattr(waves.time, "monotonic", lambda: clock[0])

    def write(records):
        written.append([record["status"] for record in records])
        hung, crashed, ready, _ = records
        if "hangs" in hung and "log" in crashed and ready["status"] == "waiting":
            clock[0] = 60.0

    records = waves.run_waves([cases, cases[2:]], tmp_path, 100, write)
    assert written[-1] == ["out of time", "crashed with exit code -6", "done", "done"]
    assert records[1]["early"] == 1 and written[0][-1] == "not begun"
    assert not verdicts.has_passed(records)


def test_a_job_that_differs_from_the_cpu_or_has_no_answer_fails():
    def record(part, value):
        moments = {"value": value, "error": np.ones(50), "ess": 400}
        return {"part": part, "job": "tv", "status": "done", "faults": []} | {
            "moments": {"tv": moments}
        }

    answer, noise = record("answer", np.zeros(50)), rng().normal(size=50)
    assert verdicts.has_passed([record("main", noise), answer])
    assert not verdicts.has_passed([record("main", noise)])
    for error in (15, np.nan):
        assert not verdicts.has_passed([record("main", noise + error * np.eye(50)[0]), answer])


@pytest.mark.parametrize("model", [pima, lambda: checkerboard(8)], ids=["in f", "in a loop"])
def test_the_tensor_cores_get_every_product_of_the_force_and_none_of_the_energy(model):
    target, x = prepare(*model())

    def algorithms(method):
        potential = Potential(target, METHODS["p_hmc"].force, 0.1, x)
        found = equations(jax.make_jaxpr(getattr(potential, method))(x).jaxpr)
        return {str(eq.params["precision"]) for eq in found if eq.primitive.name == "dot_general"}

    with forces_by("TF32_TF32_F32_X3"):
        assert algorithms("force") == {"TF32_TF32_F32_X3"}
        assert algorithms("energy") == {"None"}


LOOPS = """
%condition (a: s32[]) -> pred[] {
  ROOT %less = pred[] compare(%a, %n), direction=LT
}
%step (a: s32[]) -> s32[] {
  ROOT %force = f32[7]{0} fusion(%a), kind=kLoop
}
%transition (a: s32[]) -> s32[] {
  %inner = (s32[]) while(%a), condition=%condition, body=%step, metadata={op_name="leapfrog/while"}
  ROOT %svd = (f32[7]{0}) custom-call(%inner), custom_call_target="TARGET"
}
ENTRY %main (a: s32[]) -> s32[] {
  ROOT %outer = (s32[]) while(%a), condition=%condition, body=%transition
}
"""


def test_the_count_of_waits_reads_which_loops_lie_in_a_graph(tmp_path):
    names = enumerate(["outer", "inner", "force"], 1)
    metadata = (f'profile_annotation: "{name}"\n thunk_id: {k}\n' for k, name in names)
    (tmp_path / "m.thunk_metadata.txt").write_text("".join(metadata))
    commands = "001: kWhile\n  000: kCommandBuffer\n    002: kWhile\ncondition:\n      003: kKernel"
    (tmp_path / "m.thunk_sequence.txt").write_text(commands)
    assert hlo.captured_in(tmp_path) == {"inner", "force"}
    assert hlo.Program(LOOPS).waits() == "L + 2"
    assert hlo.Program(LOOPS, {"inner"}).waits() == "1"
    assert hlo.Program(LOOPS, {"inner", "outer"}).waits() == "0"
    assert hlo.Program(LOOPS.replace("TARGET", "cusolver_gesvdj_ffi")).waits() == "L + 3"
