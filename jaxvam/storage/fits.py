"""Saved fits. docs/storage.md describes the format; every later release must read it."""

import dataclasses

import numpy as np

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError
from jaxvam.inference.findings import Estimates, Integrated, Summed, Uncertainty
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.results.record import FitRecord
from jaxvam.search.history import Row
from jaxvam.storage.container import damaged, read_archive, write_archive
from jaxvam.storage.messages import messages_from_json, messages_to_json
from jaxvam.storage.migrations import upgrade_fit
from jaxvam.storage.rosters import roster_from_parts, roster_to_parts

KIND, VERSION = "fit", 6


def _split(
    instance: Estimates | Integrated | Summed | Uncertainty,
    prefix: str,
    arrays: dict[str, np.ndarray],
) -> Json:
    """Move a dataclass's arrays into `arrays`, and return the rest."""
    values = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    arrays |= {prefix + name: v for name, v in values.items() if isinstance(v, np.ndarray)}
    return {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> Json:
    """Return the arrays whose names begin with the prefix, by the rest of their names."""
    return {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}


def save_record(record: FitRecord, path: PathLike) -> None:
    roster, roster_arrays = roster_to_parts(record.roster)
    arrays = {f"roster/{name}": array for name, array in roster_arrays.items()}
    estimates = _split(record.estimates, "estimates/", arrays)
    arrays["estimates/own_cov"] = arrays.pop("estimates/unit_cov")
    # A rejected trial may have no likelihood, and JSON has no NaN.
    estimates["history"] = [
        row if np.isfinite(row.trial_loglik) else (row.loglik, None, row.step, row.accepted)
        for row in record.estimates.history
    ]
    header = {
        "versions": record.versions,
        "model": dataclasses.asdict(record.model),
        "run": dataclasses.asdict(record.run),
        "plan": record.plan and dataclasses.asdict(record.plan),
        "warnings": messages_to_json(record.warnings),
        "estimates": estimates,
        "integrated": record.integrated and _split(record.integrated, "integrated/", arrays),
        "uncertainties": {
            name: _split(uncertainty, f"uncertainties/{name}/", arrays)
            for name, uncertainty in record.uncertainties.items()
        },
        "summed": {
            name: _split(sums, f"summed/{name}/", arrays) for name, sums in record.summed.items()
        },
        "roster": roster,
    }
    write_archive(path, KIND, VERSION, header, arrays)


def load_record(path: PathLike) -> FitRecord:
    """Open a saved fit of any release's format."""
    header, arrays = read_archive(path, KIND, VERSION)
    try:
        record = _record_from(*upgrade_fit(header, arrays))
        expected = (record.structure.size, (len(record.units.sizes), record.structure.width))
        if (len(record.estimates.theta), record.estimates.mean.shape) != expected:
            raise ValueError("the estimates do not match the model")
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        raise damaged(path, KIND, error) from error
    return record


def _record_from(header: Json, arrays: dict[str, np.ndarray]) -> FitRecord:
    estimates = header["estimates"] | _under("estimates/", arrays)
    estimates["unit_cov"] = estimates.pop("own_cov")
    estimates["history"] = [
        Row(best, np.nan if trial is None else trial, step, accepted)
        for best, trial, step, accepted in estimates["history"]
    ]
    estimates["starts"] = [tuple(start) for start in estimates["starts"]]
    integrated = header["integrated"]
    return FitRecord(
        roster=roster_from_parts(header["roster"], _under("roster/", arrays)),
        model=ModelOptions(**header["model"]),
        run=RunOptions(**header["run"]),
        estimates=Estimates(**estimates),
        warnings=messages_from_json(header["warnings"]),
        versions=header["versions"],
        plan=header["plan"] and Plan(**header["plan"]),
        integrated=integrated and Integrated(**integrated, **_under("integrated/", arrays)),
        uncertainties={
            name: Uncertainty(**plain, **_under(f"uncertainties/{name}/", arrays))
            for name, plain in header["uncertainties"].items()
        },
        summed={
            name: Summed(**plain, **_under(f"summed/{name}/", arrays))
            for name, plain in header["summed"].items()
        },
    )
