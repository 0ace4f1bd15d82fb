"""What jaxvam raises and warns with."""

from collections.abc import Collection


class DataError(ValueError):
    """Input that jaxvam refuses. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A problem that leaves a usable fit. It also stands in the fit's summary."""


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise DataError(f"{argument}={value!r} is not an option. Use one of {listed}.")


def no_effect(argument: str, cause: str) -> str:
    return f"{argument} has no effect, since {cause}."


def missing_extra(purpose: str, extra: str) -> str:
    return f'{purpose} needs the "{extra}" extra. In a clone of jaxvam: pip install ".[{extra}]"'
