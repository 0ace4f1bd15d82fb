"""Checkpoints, and one fit over several devices."""

import json
import subprocess
import sys
import time
import zipfile

import pandas as pd
import pytest

import jaxvam
from jaxvam.storage.checkpoints import Checkpoint

CG = {"persistence": "GP", "solver": "cg", "reml": True}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "scores.csv"
    jaxvam.simulate(n_students=700, class_size=14, seed=3).data.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def whole(path):
    return jaxvam.fit(path, **CG)


def interrupted(monkeypatch, n_writes, *arguments, **options):
    write, written = Checkpoint.write, []

    def write_then_stop(checkpoint, climbs):
        write(checkpoint, climbs)
        written.append(True)
        if len(written) == n_writes:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", write_then_stop)
        jaxvam.fit(*arguments, **options)


def test_a_killed_fit_resumes_to_the_same_result(path, whole, tmp_path):
    checkpoint = tmp_path / "state"
    # The child waits after its third checkpoint, so that the kill lands mid-way on any machine.
    program = f"""
import time, pathlib, jaxvam
from jaxvam.storage.checkpoints import Checkpoint
write = Checkpoint.write
def slowly(self, climbs):
    write(self, climbs)
    if len(climbs[0].history) == 3:
        pathlib.Path({str(tmp_path / "ready")!r}).touch()
        time.sleep(600)
Checkpoint.write = slowly
jaxvam.fit({str(path)!r}, checkpoint={str(checkpoint)!r}, **{CG!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as child:
        while child.poll() is None and not (tmp_path / "ready").exists():
            time.sleep(0.1)
        child.kill()
    steps = json.loads(zipfile.ZipFile(checkpoint).read("header.json"))["steps"]
    assert len(steps[0]) == 3 < whole.n_iter
    resumed = jaxvam.fit(path, checkpoint=checkpoint, **CG)
    assert resumed.loglik == whole.loglik
    assert resumed.history.equals(whole.history)
    assert resumed.teacher_effects.equals(whole.teacher_effects)


@pytest.mark.parametrize(
    ("options", "n_writes"), [({"n_starts": 2}, 8), ({"method": "em"}, 4)], ids=["starts", "em"]
)
def test_ctrl_c_loses_nothing(path, tmp_path, monkeypatch, options, n_writes):
    options = {"persistence": "CP", **options}
    expected = jaxvam.fit(path, **options)
    interrupted(monkeypatch, n_writes, path, checkpoint=tmp_path / "state", **options)
    writes, write = [], Checkpoint.write
    monkeypatch.setattr(Checkpoint, "write", lambda *arguments: writes.append(write(*arguments)))
    resumed = jaxvam.fit(path, checkpoint=tmp_path / "state", **options)
    assert resumed.history.equals(expected.history)
    assert len(writes) == sum(steps for _, steps, _ in expected._record.estimates.starts) - n_writes
    assert [file.name for file in tmp_path.iterdir()] == ["state"]


def test_a_checkpoint_of_another_fit_is_refused(path, tmp_path, monkeypatch):
    checkpoint = tmp_path / "state"
    interrupted(monkeypatch, 2, path, persistence="CP", checkpoint=checkpoint)
    before = checkpoint.read_bytes()
    with pytest.raises(jaxvam.DataError, match="differs in persistence"):
        jaxvam.fit(path, persistence="ZP", checkpoint=checkpoint)
    changed = pd.read_csv(path, dtype={"student": str})
    changed.loc[changed["y"].first_valid_index(), "y"] += 1
    with pytest.raises(jaxvam.DataError, match="differs in data"):
        jaxvam.fit(changed, persistence="CP", checkpoint=checkpoint)
    with pytest.raises(jaxvam.DataError, match="not a jaxvam checkpoint"):
        jaxvam.fit(path, persistence="CP", checkpoint=path)
    assert checkpoint.read_bytes() == before


def test_shards_divide_the_largest_arrays():
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
from jaxvam.families.reading import read_roster
from jaxvam.options.reading import ReadOptions
from jaxvam.engine.engine import Engine
from jaxvam.families.building import build_model
from jaxvam.model.design import build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
import jaxvam
roster = read_roster(jaxvam.simulate(n_students=9000).data, None, ReadOptions())
design = build_design(build_units(build_model(roster, ModelOptions())))
engine = Engine(design, RunOptions(solver="cg"))
jaxvam.engine.survey.find_devices = lambda device: jax.devices()[:1]
alone = Engine(design, RunOptions(solver="cg"))
for array, whole in [
    (engine.problem.chunks.rest, design.records.grid.size),
    (engine.problem.bands[0].to_pairs.values, len(alone.problem.bands[0].to_pairs.values)),
    (engine.solver.block_source, alone.solver.block_source.size),
    (engine.solver.indices, len(alone.solver.indices)),
]:
    sizes = [shard.data.size for shard in array.addressable_shards]
    assert len(sizes) == 3 and max(sizes) < 0.5 * whole, (sizes, whole)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
