"""A fit keeps to the devices that are its own."""

import os
import subprocess
import sys

import pytest

from jaxvam import cli
from jaxvam.cli import fitting

# The default device stands for a card, and the other for the CPU that the fit was given.
ON_THE_SECOND_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxvam
from jax._src import compiler
from jaxvam.engine import survey

survey.find_devices = lambda device: jax.devices("cpu")[1:]
compile_program = compiler.compile_or_get_cached

def announced(backend, program, devices, *others, **options):
    print(*(device.id for device in devices.flat), program.operation.attributes["sym_name"])
    return compile_program(backend, program, devices, *others, **options)

compiler.compile_or_get_cached = announced
data = jaxvam.simulate("CP", n_students=200).data
fit = jaxvam.fit(data, persistence="CP", solver="dense", device="cpu")
fit.variance_parameters()
fit.ratings()
fit.refit(fit.simulate(2))
likelihood = fit.likelihood()
likelihood.score(likelihood.values)
"""


def test_nothing_is_compiled_for_the_default_device():
    ended = subprocess.run(
        [sys.executable, "-c", ON_THE_SECOND_DEVICE], capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    programs = ended.stdout.splitlines()
    assert any("reported" in line for line in programs)
    assert [line for line in programs if not line.startswith("1 ")] == []


@pytest.mark.parametrize(("device", "platforms"), [("cpu", "cpu"), ("auto", "")])
def test_the_command_on_the_cpu_hides_the_cards_from_jax(device, platforms, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ | {"JAX_PLATFORMS": ""})
    monkeypatch.setattr(sys, "argv", ["jaxvam", "fit", "scores.csv", "--device", device])
    monkeypatch.setattr(cli.gc, "freeze", lambda: None)
    monkeypatch.setattr(fitting, "fit", lambda *given: os.environ["JAX_PLATFORMS"])
    assert cli.main() == platforms
