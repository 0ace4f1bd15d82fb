"""Checkpoints: the state of every start so far, tied to one data set and model."""

import dataclasses
import hashlib
import json
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

from jaxvam.annotations import Json, PathLike
from jaxvam.data.fixed_columns import BLOCK, in_blocks
from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.options.fitting import ModelOptions
from jaxvam.roster.roster import Roster
from jaxvam.search.history import Row
from jaxvam.search.newton import Memory
from jaxvam.search.run import Run
from jaxvam.storage.container import damaged, read_archive, write_archive

KIND = "checkpoint"
VERSION = 2
# The fields of `Memory` that are stored. Their names are part of the format.
NUMBERS = ("radius", "failures", "use_observed", "change", "drift")
INFORMATION = ("anchor", "average", "overlap")


def _digest(arrays: list[np.ndarray | sparse.csr_array]) -> str:
    """Return a hash of the arrays' shapes and numbers, reading a few rows at a time."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        for part in (array[rows] for rows in in_blocks(array.shape[0], BLOCK)):
            values = part if isinstance(part, np.ndarray) else part.toarray()
            digest.update(np.ascontiguousarray(values, "<f8").ravel().data)
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file in which one fit keeps the `Run` of each of its starts."""

    path: PathLike
    roster: Roster
    model: ModelOptions
    engine: Engine

    @cached_property
    def identity(self) -> Json:
        """Return what must be unchanged to resume. `tol`, `max_iter` and devices may change."""
        roster = self.roster
        engine = self.engine
        x = roster.fixed.x
        arrays = [roster.scores.y, roster.scores.student, roster.scores.year, roster.tests.times]
        for links in roster.modelled_links.values():
            arrays += [links.student, links.year, links.member, links.share, links.slopes]
        arrays += [] if roster.scores.error is None else [roster.scores.error]
        arrays += [] if roster.scores.precision is None else [roster.scores.precision]
        arrays += [] if roster.prior_errors is None else [roster.prior_errors.variances]
        components = engine.design.units.model.components
        arrays += [component.part_of.member for component in components if component.part_of]
        if roster.tests.has_subjects_or_grades:
            arrays += [roster.scores.subject, roster.scores.stage, roster.tests.stage_times]
            for links in roster.modelled_links.values():
                arrays += [links.subject, links.stage]
        return {
            "data": _digest(arrays),
            "covariates": _digest([x.cell, x.rest, x.places]),
            **dataclasses.asdict(self.model),
            "baseline": "intake" if engine.structure.has_baseline else "teacher",
            "method": engine.options.method,
            "seed": engine.options.seed,
            "solver": "exact" if engine.is_exact else f"cg, {engine.n_probes} probes",
        }

    def read(self) -> list[Run]:
        """Return the stored runs, or none if there is no file. Refuse those of another fit."""
        if not Path(self.path).expanduser().exists():
            return []
        header, arrays = read_archive(self.path, KIND, VERSION)
        try:
            runs = [_read_run(arrays, f"{n}.", steps) for n, steps in enumerate(header["steps"])]
            stored = self._identity_as_today(header)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged(self.path, KIND, error) from error
        wanted = json.loads(json.dumps(self.identity))
        differing = [
            name if name in ("data", "covariates") else f"{name} (it has {name}={value!r})"
            for name, value in stored.items()
            if wanted.get(name) != value
        ]
        if differing:
            raise DataError(
                f"The checkpoint {self.path} belongs to another fit: it differs in "
                f"{', '.join(differing)}. Repeat the original call, or name a new checkpoint file.",
                code="other-fit",
            )
        return [self._from_format_1(run) for run in runs] if header["version"] == 1 else runs

    def write(self, runs: list[Run]) -> None:
        """Replace the file by one that holds these runs. In a cluster, only process 0 writes."""
        if jax.process_index() != 0:
            return
        arrays = {
            f"{n}.{name}": array
            for n, run in enumerate(runs)
            for name, array in _arrays_of(run).items()
            if array is not None
        }
        steps = [[row.step for row in run.history] for run in runs]
        write_archive(self.path, KIND, VERSION, {"identity": self.identity, "steps": steps}, arrays)

    # The files of earlier releases.

    def _identity_as_today(self, header: Json) -> Json:
        """Return a file's identity as this release would have written it for the same fit."""
        stored: Json = {"lasting": False, "baseline": "teacher", "within_teachers": False}
        stored |= header["identity"]
        if header["version"] == 1 and stored["covariates"] == _digest([self.roster.fixed.x[:]]):
            stored["covariates"] = self.identity["covariates"]
        if self.engine.options.probes is None and stored["solver"].startswith(self.engine.name):
            stored["solver"] = self.identity["solver"]  # CG's default probes have changed
        return stored

    def _from_format_1(self, run: Run) -> Run:
        """Move the fixed effects β from format 1's basis, which came from the QR factors of X."""
        if run.beta is None:
            return run
        users_beta = np.linalg.solve(np.linalg.qr(self.roster.fixed.x[:], mode="r"), run.beta)
        beta = np.linalg.solve(self.engine.design.beta_basis, users_beta)
        return dataclasses.replace(run, beta=beta)


def _arrays_of(run: Run) -> dict:
    arrays = {name: getattr(run.memory, name) for name in (*NUMBERS, *INFORMATION)}
    if (trail := run.memory.trail) is not None and np.isfinite(trail).any():
        arrays["trail"] = trail[np.isfinite(trail[:, 0, 0])]
    history = [(row.loglik, row.trial_loglik, row.accepted) for row in run.history]
    return arrays | {"theta": run.theta, "beta": run.beta, "guess": run.guess, "history": history}


def _read_run(arrays: dict, prefix: str, steps: list[str]) -> Run:
    stored = {name: arrays[prefix + name].item() for name in NUMBERS}
    if all(prefix + name in arrays for name in INFORMATION):
        stored |= {name: arrays[prefix + name] for name in INFORMATION}
    rows = zip(arrays[prefix + "history"].tolist(), steps, strict=True)
    return Run(
        theta=arrays[prefix + "theta"],
        beta=arrays.get(prefix + "beta"),
        guess=arrays.get(prefix + "guess"),
        history=tuple(Row(best, trial, step, bool(taken)) for (best, trial, taken), step in rows),
        memory=Memory(trail=arrays.get(prefix + "trail"), **stored),
    )
