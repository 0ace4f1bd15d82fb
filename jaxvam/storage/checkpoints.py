"""Checkpoints: the state of every start so far, tied to one data set and model."""

import dataclasses
import hashlib
import json
from pathlib import Path

import jax
import numpy as np

from jaxvam.annotations import PathLike
from jaxvam.errors import DataError
from jaxvam.search.history import Row
from jaxvam.search.state import Climb
from jaxvam.storage.container import damaged, read_archive, write_archive

KIND, VERSION = "checkpoint", 1
NUMBERS = ("radius", "failures", "use_observed", "change", "drift")
OPTIONAL_ARRAYS = ("beta", "trail", "anchor", "average", "overlap", "guess", "information_guess")


def digest_arrays(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array, "<f8").ravel().data)
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: PathLike
    identity: dict  # JSON: what must be the same for a run to resume

    def read(self) -> list[Climb]:
        if not Path(self.path).expanduser().exists():
            return []
        header, arrays = read_archive(self.path, KIND, VERSION)
        try:
            stored, wanted = header["identity"], json.loads(json.dumps(self.identity))
            differing = [name for name, value in stored.items() if wanted.get(name) != value]
            climbs = [_climb(arrays, f"{n}.", steps) for n, steps in enumerate(header["steps"])]
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged(self.path, KIND, error) from error
        if differing:
            raise DataError(
                f"The checkpoint {self.path} belongs to another fit: it differs in "
                f"{', '.join(differing)}. Repeat the original call, or name a new checkpoint file."
            )
        return climbs

    def write(self, climbs: list[Climb]) -> None:
        if jax.process_index() != 0:
            return
        arrays: dict[str, np.ndarray] = {}
        for n, state in enumerate(climbs):
            own = {name: getattr(state, name) for name in ("theta", *NUMBERS, *OPTIONAL_ARRAYS)}
            own["history"] = [(row.loglik, row.trial_loglik, row.accepted) for row in state.history]
            arrays |= {f"{n}.{name}": value for name, value in own.items() if value is not None}
        steps = [[row.step for row in state.history] for state in climbs]
        write_archive(self.path, KIND, VERSION, {"identity": self.identity, "steps": steps}, arrays)


def _climb(arrays: dict, prefix: str, steps: list[str]) -> Climb:
    rows = zip(arrays[prefix + "history"].tolist(), steps, strict=True)
    return Climb(
        theta=arrays[prefix + "theta"],
        history=tuple(Row(best, trial, step, bool(taken)) for (best, trial, taken), step in rows),
        **{name: arrays[prefix + name].item() for name in NUMBERS},
        **{name: arrays[prefix + name] for name in OPTIONAL_ARRAYS if prefix + name in arrays},
    )
