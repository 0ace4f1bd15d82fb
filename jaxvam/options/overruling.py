"""What jaxvam does about a finding that could make ratings wrong, and how `accept=` overrules it.

A *fault* is refused. A *mend* is a repair that jaxvam makes, and tells of. A *doubt* leaves a fit
with its estimates, but without ratings. docs/messages.md describes each code.
"""

from collections.abc import Collection, Iterable

from jaxvam.errors import DataError, Message, no_effect

FAULTS = (  # of several, the first is refused, so causes stand before their effects
    *("where-drops-year", "where-case", "summary-row", "placeholder-student", "similar-ids"),
    *("several-teachers", "reused-numbers", "unread-shares", "shares-over-one", "wild-score"),
    *("two-valued-score", "several-cohorts", "test-codes", "grades-not-rising"),
    *("years-not-joined", "partial-year", "last-year-untaught", "other-students", "two-scales"),
    *("small-errors", "odd-outcome"),
)
MENDS = ("missing-code", "stray-scores", "placeholder-id", "merged-ids", "reused-schools")
DOUBTS = (
    *("out-of-steps", "stalled", "decided-events", "singular-residual", "cg-failed"),
    *("not-identified", "large-errors", "own-lag", "years-look-like-codes", "unfair-ratings"),
)
NO_RATINGS = " So this fit gives no ratings."


def accepted_codes(codes: Iterable[object]) -> tuple[str, ...]:
    """Return the codes of `accept=`, and refuse one that names nothing that can be overruled."""
    known = (*FAULTS, *MENDS, *DOUBTS)
    codes = list(codes)
    if unknown := [code for code in codes if code not in known]:
        raise DataError(
            f"accept={unknown[0]!r} names nothing that can be overruled. A refusal that can be "
            f"gives its code in its last sentence. The codes are {', '.join(sorted(known))}.",
            code="bad-option",
        )
    return tuple(dict.fromkeys(map(str, codes)))


def last_resort(code: str) -> str:
    """Return the sentence that ends a message which `accept=` can overrule."""
    return f" As a last resort, accept={code!r} (--accept {code}) overrules this."


def overruled(finding: Message) -> Message:
    """Return the warning that records that the user has overruled this finding."""
    return Message(finding.code, f"accept={finding.code!r} overrules this: ", *finding.parts)


def refusal(finding: Message) -> DataError:
    return DataError(finding + last_resort(finding.code), code=finding.code)


def withholding_ratings(finding: Message, accept: Collection[str]) -> Message:
    """Return the finding as a warning that stops a fit's ratings, unless it is overruled."""
    if finding.code in accept:
        return overruled(finding)
    return Message(finding.code, *finding.parts, NO_RATINGS, last_resort(finding.code))


def is_mended(finding: Message, mend: str, accept: Collection[str], told: list[Message]) -> bool:
    """Tell whether to make the repair that `mend` describes, and add a message to those `told`."""
    if finding.code in accept:
        told.append(overruled(finding))
    else:
        told.append(Message(finding.code, *finding.parts, f" {mend}", last_resort(finding.code)))
    return finding.code not in accept


def needless(accept: Iterable[str], among: Collection[str], told: list[Message]) -> list[Message]:
    """Return a warning for each accepted code, `among` these, that no message has."""
    found = {message.code for message in told}
    unused = [code for code in accept if code in among and code not in found]
    return [no_effect(f"accept={code!r}", "nothing of that kind was found") for code in unused]
