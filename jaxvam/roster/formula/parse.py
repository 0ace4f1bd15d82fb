"""What a formula asks for, found without running it.

formulaic does the parsing. It is slow to import, so it is loaded only for a user's own formula.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.derived import ClassMean, Derived, with_derived_columns

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term


@dataclass(frozen=True)
class Formula:
    """A formula's two sides, and the columns of the data that they read."""

    text: str
    responses: list[str]  # the columns on the left
    covariates: list[str]  # the columns on the right
    as_values: set[str] = field(default_factory=set)  # columns that stand anywhere outside C()
    left: SimpleFormula | None = None  # None where the left side is a bare column
    right: SimpleFormula | None = None  # None for the default, a mean for each test
    # Each factor that is a bare column or C(column), with that column.
    plain_factors: dict[str, str] = field(default_factory=dict)
    derived: Derived = field(default_factory=dict)  # these are not among `covariates`


class ColumnUse(NamedTuple):
    """One mention of a column in a formula."""

    column: str
    factor: str
    is_in_c: bool
    is_plain: bool  # whether the factor is only the column, or C(column)


def quoted(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def same_formula(first: str, second: str) -> bool:
    return "".join(first.split()) == "".join(second.split())


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def factors(terms: Iterable[Term] | None) -> list[Factor]:
    """Return the distinct factors of these terms, apart from literal numbers."""
    distinct = {factor.expr: factor for term in terms or () for factor in term.factors}
    return [factor for factor in distinct.values() if factor.eval_method.value != "literal"]


def read_formula(options: ReadOptions, with_test_means: bool = False) -> Formula:
    """Return the options' formula. `with_test_means`, its terms add to a mean for each test."""
    if options.score is None:
        return Formula("", [], [])
    test_columns = list(options.roles.values())
    default = f"{quoted(options.score)} ~ {_test_means(test_columns)}"
    if options.formula is None or same_formula(options.formula, default):
        return Formula(default, [options.score], test_columns)
    formula = parse_formula(options.formula, options.score, test_columns if with_test_means else ())
    if options.score != ReadOptions.score and options.score not in formula.responses:
        raise DataError(
            f"score={options.score!r}, but the formula {formula.text!r} has another column on "
            "its left. Make them agree, or leave out score=.",
            code="bad-formula",
        )
    return formula


def parse_formula(text: str, score: str, test_columns: Sequence[str] = ()) -> Formula:
    """Parse a formula. One with no left side is for the column `score`.

    With `test_columns`, which tell the tests apart, it begins with a mean for each test.
    """
    import formulaic

    rewritten, derived = with_derived_columns(text)
    try:
        parsed: Any = formulaic.Formula(_with_arithmetic_left(re.sub(r"^\s*~", "", rewritten)))
        left = getattr(parsed, "lhs", None)
        right = getattr(parsed, "rhs", parsed)
        if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
            raise ValueError("it has several parts")
        on_left = _column_uses(left)
        if left is not None and not (on_left and len(left) == len(factors(left)) == 1):
            raise ValueError("its left side must be one score")
        right = _after_test_means(right, test_columns) if test_columns else right
        on_right = _column_uses(right)
    except Exception as error:  # formulaic lets Python's own parsing errors through
        hint = " Effects of teachers and schools need no term here." if "|" in text else ""
        raise DataError(
            f"The formula {text!r} cannot be read: {first_line(error)}. Write it like "
            f'"y ~ 0 + C(year) + age", with `backticks` around names that hold spaces.{hint}',
            code="bad-formula",
        ) from None
    responses = [use.column for use in on_left] or [score]
    averaged = [call.column for call in derived.values() if isinstance(call, ClassMean)]
    covariates = [use.column for use in on_right] + averaged
    # A column may stand on both sides, as the pretest x does in y - x ~ x, but not the score y.
    if responses[0] in covariates:
        both = f"The formula {text!r} has {responses[0]!r} on both sides. Remove one."
        raise DataError(both, code="bad-formula")
    is_computed = any(factor.eval_method.value != "lookup" for factor in factors(left))
    return Formula(
        text=text if on_left else f"{quoted(score)} ~ {text.strip().lstrip('~ ')}",
        responses=[name for name in dict.fromkeys(responses) if name not in covariates],
        covariates=[name for name in dict.fromkeys(covariates) if name not in derived],
        as_values={use.column for use in on_left + on_right if not use.is_in_c}.union(averaged),
        left=left if is_computed else None,
        right=right,
        plain_factors={use.factor: use.column for use in on_right if use.is_plain},
        derived=derived,
    )


def mistaken_arithmetic(formula: Formula) -> Iterator[Message]:
    """Yield a warning for a minus that removes no term, and for a power of a single term."""
    if formula.right is None:
        return
    from formulaic.parser.algos.tokenize import tokenize

    tokens = list(tokenize(formula.text))
    operators = [t.token if t.kind is t.Kind.OPERATOR else "" for t in tokens] + [""]
    terms = [t.token if t.kind in (t.Kind.NAME, t.Kind.PYTHON) else "" for t in tokens]
    start = next(n for n, operator in enumerate(operators) if "~" in operator) + 1
    for n, term in enumerate(terms[start:], start):
        if term and operators[n - 1].endswith("-") and terms[start:].count(term) == 1:
            idle = f"- {term}"
        elif term and operators[n + 1] in ("^", "**"):
            idle = f"{operators[n + 1]}{tokens[n + 2].token}"
        else:
            continue
        yield Message(
            "no-effect",
            f"The formula's {idle!r} has no effect, since operators on its right side combine "
            "terms. For arithmetic, write I(a - b) or I(a ** 2).",
        )


def _test_means(test_columns: Sequence[str]) -> str:
    return "0 + " + ":".join(f"C({quoted(name)})" for name in test_columns)


def _after_test_means(terms: SimpleFormula, test_columns: Sequence[str]) -> SimpleFormula:
    """Put a mean for each test first, so that a category is coded as its contrasts.

    Those means replace the intercept, and any other term that is the same throughout a test.
    """
    import formulaic

    def varies_in_a_test(term: Term) -> bool:
        columns = {use.column.casefold() for use in _column_uses([term])}
        return not columns <= {name.casefold() for name in test_columns}

    means = formulaic.Formula(_test_means(test_columns))
    return formulaic.SimpleFormula([*means, *filter(varies_in_a_test, terms)], _ordering="none")


def _with_arithmetic_left(text: str) -> str:
    """Wrap a computed left side in I(), so that y - x is a difference, as in R, and not just y."""
    from formulaic.parser.algos.tokenize import tokenize

    left = []
    for token in tokenize(text):
        if token.kind is token.Kind.OPERATOR and "~" in token.token:
            break
        if token.kind is not token.Kind.CONTEXT:
            left.append(token.token)
    else:
        return text
    if len(left) < 2 and token.token.startswith("~"):
        return text
    tilde = text.index("~", token.source_start)

    def as_python(piece: re.Match) -> str:
        if piece[0] == "^":
            return "**"
        return quoted(piece[0]) if piece[0] in left else piece[0]

    # R's powers, and its names with dots, are rewritten wherever they are not in backticks.
    code = re.sub(r"`[^`]*`|\^|[^\W\d][\w.]*", as_python, text[:tilde])
    return f"I({code.strip()}) {text[tilde:]}"


def _column_uses(terms: Iterable[Term] | None) -> list[ColumnUse]:
    """Return every mention of a column in these terms."""
    uses = []
    for factor in factors(terms):
        if factor.eval_method.value == "lookup":
            uses.append(ColumnUse(factor.expr, factor.expr, is_in_c=False, is_plain=True))
        else:
            uses += _uses_in_code(factor.expr)
    return uses


def _uses_in_code(factor: str) -> Iterator[ColumnUse]:
    """Find the columns in a factor that is Python code: the names that stand for nothing else."""
    from formulaic.transforms import TRANSFORMS

    code = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", factor)
    tree = ast.parse(code.strip(), mode="eval").body
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {call.func for call in calls}
    c_calls = {call.args[0]: call for call in calls if _is_call_of(call, "C")}  # by their argument
    # In these places, as in np.log(x) or C(x, Sum), a name that formulaic provides is no column.
    settings = {node.value for node in nodes if isinstance(node, ast.Attribute | ast.keyword)}
    settings |= {argument for call in c_calls.values() for argument in call.args[1:]}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    reserved = {"int", "float", "str"} | {node.arg for node in nodes if isinstance(node, ast.arg)}
    reserved |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    for node in nodes:
        if isinstance(node, ast.Call) and _is_call_of(node, "Q"):
            column = str(ast.literal_eval(node.args[0]))
        elif isinstance(node, ast.Name) and node not in functions and node.id not in reserved:
            column = node.id
            if node in settings and (column in TRANSFORMS or hasattr(builtins, column)):
                continue
        else:
            continue
        call = c_calls.get(node)
        is_plain = call is not None and call is tree and len(call.args + call.keywords) == 1
        yield ColumnUse(column, factor, call is not None, is_plain)


def _is_call_of(call: ast.Call, function: str) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id == function and bool(call.args)
