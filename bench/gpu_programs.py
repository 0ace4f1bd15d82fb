"""Compile every model's steps for an A100, with no card, and check what the compiler made.

It needs the `cuda` extra, with JAX 0.12 or later. It ends with status 1 if a step calls back to the
host, or if jaxvam's estimate of a fit's memory is below the compiler's.
"""

# ruff: noqa: E402

import argparse
import importlib.util
import itertools
import mmap
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"

import jax
import numpy as np
from common import machine, show
from jax.experimental import topologies
from jaxlib import _jax as hlo

import jaxvam
from jaxvam.annotations import Tree
from jaxvam.em.information import average_information
from jaxvam.engine import choose, layout, survey
from jaxvam.engine import engine as engines
from jaxvam.engine.programs import e_step_of
from jaxvam.families.building import build_model
from jaxvam.families.choice import is_left_to_data, settle
from jaxvam.families.reading import read_roster
from jaxvam.model.design import build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions

CARD = b'device_description_str: "NVIDIA A100-SXM4-80GB"'
DISTRICT = {"subject": "subject", "grade": "grade"}
LAGGED = {"persistence": "ZP"}
# How each is read, and its model.
MODELS: dict[str, tuple[dict, dict]] = {
    **{
        name: ({}, {"persistence": name})
        for name in ("GP", "rGP", "VP", "CP", "ZP", "decay", "ar1")
    },
    "REML": ({}, {"persistence": "VP", "reml": True, "residual": "ar1"}),
    "recurring": ({}, {"persistence": "CP", "recurring": True, "residual": "intercept"}),
    "lasting": ({}, {"persistence": "VP", "lasting": True}),
    "schools": ({"groups": ("school",)}, {"persistence": "VP", "groups": {"school": "ZP"}}),
    "error": ({"error": "csem"}, {"persistence": "VP"}),
    "lagged": ({"prior": 2, "error": "csem"}, LAGGED),
    "drift": ({"prior": 2, "error": "csem"}, LAGGED | {"lasting": "drift"}),
    "ratings": ({}, {}),
    "outcome": ({"outcome": "passed"}, {"persistence": "VP"}),
    "attendance": ({"missing": "both"}, {"persistence": "VP"}),
}
STUDENTS = {"dense": 500, "cg": 20_000}  # in a grade
FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "async-done"}


def a100() -> jax.Device:
    """The plugin's library holds the card's description as text."""
    found = map(importlib.util.find_spec, ("jax_plugins.xla_cuda12", "jax_plugins.xla_cuda13"))
    try:
        library = Path(next(filter(None, found)).origin).with_name("xla_cuda_plugin.so")
    except (ModuleNotFoundError, StopIteration):
        raise SystemExit('This needs a CUDA plugin: pip install ".[cuda]".') from None
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        if (place := text.find(CARD)) < 0:
            raise SystemExit("This JAX holds no description of an A100. It needs 0.12 or later.")
        config = text[text.rfind(b"gpu_device_info", 0, place) : text.find(b"\0", place)].decode()
    desc = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return desc.devices[0]


def count_launches(program: str) -> Counter:
    """Of one run. A loop of unknown length counts once, and its test is a wait for the host."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def of(name: str) -> Counter:
        found: Counter = Counter()
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z][a-z-]*)\(", line.partition(" = ")[2])[1]
            called = re.findall(r"(?:body|calls|to_apply)=%([^\s,]+)", line)
            if operation == "while":
                trips, inside = re.search(r'known_trip_count":\{"n":"(\d+)', line), of(called[0])
                found += Counter(
                    {key: n * int(trips[1]) for key, n in inside.items()} if trips else inside
                )
                found["waits"] += not trips
            elif operation == "call":
                found += of(called[0])
            elif operation not in FREE:
                found["kernels"] += 1
                found["scatters"] += any(" scatter(" in bodies[each] for each in called)
                found["callbacks"] += bool(re.search(r'custom_call_target="[^"]*callback', line))
        return found

    return of(re.search(r"^ENTRY %(\S+)", program, re.M)[1])


def laid_out_for(card: jax.Device, name: str, solver: str, size: float) -> engines.Engine:
    """Priced and laid out as for the card, with its arrays on the CPU."""
    reading, model = MODELS[name]
    data = jaxvam.simulate(
        "VP", n_students=round(size * STUDENTS[solver]), grades=[3, 4, 5], n_years=4, lasting=0.5,
        subjects=["math", "reading"], error=0.3, outcome=True, absence=name == "attendance",
    ).data  # fmt: skip
    options, asked = ReadOptions(**DISTRICT, **reading), ModelOptions(**model)
    roster = read_roster(data, None, options, is_left_to_data(asked, options))
    roster, settled = settle(roster, asked, RunOptions())
    design = build_design(build_units(build_model(roster, settled)))
    with (
        mock.patch.object(survey, "find_devices", lambda _: [card]),
        mock.patch.object(choose, "available_memory", lambda _: 80e9),
        mock.patch.object(layout, "place", lambda build, _: build(0)),
    ):
        return engines.Engine(design, RunOptions(solver=solver, intervals="plug-in"))


def steps(engine: engines.Engine) -> Iterator[tuple[str, Callable, tuple]]:
    structure, roster = engine.structure, (engine.problem, engine.solver)
    theta, e_step = np.zeros(structure.size), e_step_of(structure)
    inputs = (*roster, *engine.e_step_inputs(theta, None, None, 0))
    yield "E-step", e_step, inputs
    posterior, workspace = jax.eval_shape(partial(e_step, structure), *inputs)
    directions = np.zeros((structure.n_free, len(theta)))
    yield (
        "information",
        average_information,
        (*roster, workspace, theta, posterior, directions, 0.0),
    )


def compiled_for(card: jax.Device, function: Callable, inputs: Tree) -> jax.stages.Compiled:
    sharding = jax.sharding.make_single_device_sharding(card)
    shapes = jax.eval_shape(lambda *same: same, *inputs)
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes
    )
    return jax.jit(function, keep_unused=True).lower(*placed).compile()


def cost_of(program: jax.stages.Compiled) -> dict[str, float]:
    """With no card, only the CPU's client can count them."""
    (module,) = program.runtime_executable().hlo_modules()
    return hlo.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)


def check(card: jax.Device, name: str, solver: str, size: float) -> Iterator[dict]:
    engine = laid_out_for(card, name, solver, size)
    for step, function, inputs in steps(engine):
        program = compiled_for(card, partial(function, engine.structure), inputs)
        memory, cost = program.memory_analysis(), cost_of(program)
        needed = memory.argument_size_in_bytes + memory.output_size_in_bytes
        needed += memory.temp_size_in_bytes
        estimate = engine.cost.memory
        launches = count_launches(program.as_text())
        yield {
            "model": name, "solver": solver, "step": step,
            "Mflop": cost["flops"] / 1e6, "MB moved": cost["bytes accessed"] / 1e6,
            **{key: launches[key] for key in ("kernels", "scatters", "waits", "callbacks")},
            "MB": needed / 1e6, "estimate": estimate / 1e6,
            "passes": needed <= estimate and not launches["callbacks"],
        }  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--solvers", nargs="+", choices=STUDENTS, default=list(STUDENTS))
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the students")
    asked = parser.parse_args()
    print(machine())
    device, rows = a100(), []
    with jax.enable_x64(True):
        for model, solver in itertools.product(asked.models, asked.solvers):
            print(model, solver, file=sys.stderr, flush=True)
            rows += check(device, model, solver, asked.size)
    show(
        "Operations and bytes count a loop's body once; kernels count all of its known turns", rows
    )
    raise SystemExit(not all(row["passes"] for row in rows))
