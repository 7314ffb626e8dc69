"""Parse a formula, refusing all but arithmetic: it may come from a saved fit, and it will be evaluated."""

import ast
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jaxcr.core.errors import DataError
from jaxcr.formulas import arithmetic

_MATHS = ("log", "log2", "log10", "exp", "sqrt", "abs")
_PLAIN = ("I", "C", "Q", "arrhenius", "center", "scale", "standardize", "poly", "bs", "cr", *_MATHS)
STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr")  # they learn something from the data
_POWER = r"\s*(?:\^|\*\*)\s*(?:\d+|\(\s*\d+\s*\))"
_MOST_TUPLES = 50_000
_CALLS = {
    *_PLAIN,
    *(f"np.{name}" for name in (*_MATHS, "log1p", "expm1", "sin", "cos", "tanh", "power")),
    *(f"np.{name}" for name in ("minimum", "maximum", "where", "clip")),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
}


class OldFormula(str):
    """The formula of a saved fit that was made when `^` meant "exclusive or", and a sum of comparisons "or"."""


class Temperature(NamedTuple):
    """The argument of a call of `arrhenius`."""

    code: str
    kelvin: bool | None  # None if the call does not say


class Factor(NamedTuple):
    """One expression in a term, such as `log(dose)`."""

    code: str  # as formulaic will evaluate it
    reads: list[str]  # the columns
    grouped: str | None  # for C(...), the expression whose distinct values are the levels
    width: int  # how many columns it makes, as far as its text shows
    name: str  # the code before its arithmetic was spelt out
    temperatures: Sequence[Temperature] = ()


class Parsed(NamedTuple):
    formula: Any  # formulaic's
    terms: list[list[Factor]]
    written: dict[str, str]  # for each factor's code, what its columns are called

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for factor in term for name in factor.reads))


def parse(formula: str, columns: Collection[str]) -> Parsed:
    """Parse a formula without evaluating it. `columns` is needed to tell a name such as wt.loss from an attribute."""
    import formulaic
    from formulaic.parser.types import Factor as TheirFactor
    from formulaic.parser.types import Term

    text = formula.strip().removeprefix("~")
    if len(text) > 10_000 or text.count("*") > 16:
        raise DataError("the formula is too long: it may have at most 10,000 characters and 16 * signs")
    old, text = isinstance(formula, OldFormula), _with_small_powers(text, formula)
    parsed = _read(text if old else arithmetic.with_marked_powers(text), formula)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"give only the right-hand side of the formula, as in 'age + sex', not {formula!r}")
    if "1" not in map(str, parsed):
        raise DataError(
            f"{formula!r} removes the intercept, but the family's own parameters serve as the intercept: keep it"
        )
    dotted = [name for name in columns if re.fullmatch(r"[^\W\d]\w*(\.\w+)+", name) and f"`{name}`" not in text]
    dotted = [name for name in dotted if name not in _CALLS]
    terms, theirs = [], []
    for term in parsed:
        factors = [_factor(each.expr, each.eval_method.value, dotted, old) for each in term.factors]
        pairs = zip(factors, term.factors, strict=True)
        theirs.append(Term([TheirFactor(ours.code, eval_method=each.eval_method) for ours, each in pairs]))
        terms.append(factors)
    written = {factor.code: _unquoted(factor.name, dotted) for term in terms for factor in term}
    return Parsed(formulaic.Formula(theirs), terms, {code: name for code, name in written.items() if code != name})


def as_written(column: str, written: Mapping[str, str]) -> str:
    """A column's name without what `parse` added to the formula."""
    codes = "|".join(map(re.escape, sorted(written, key=len, reverse=True)))
    return re.sub(codes, lambda code: written[code[0]], column) if written else column


def _unquoted(code: str, dotted: Sequence[str]) -> str:
    for name in dotted:
        code = code.replace(f"`{name}`", name)
    return code


def _read(text: str, whole: str) -> Any:
    import formulaic

    try:
        return formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise DataError(f"cannot read the formula {whole!r}: {str(error).splitlines()[0]}") from None


def _with_small_powers(text: str, whole: str) -> str:
    """Cap needless powers. formulaic expands (a + b + c)^n through every n-tuple, though n beyond 3 adds nothing."""
    opened: list[int] = []
    done = ""
    for piece in re.findall(rf"`[^`]*`|\)(?:{_POWER})+|.", text, re.DOTALL):
        if piece == "(":
            opened.append(len(done))
        elif piece[0] == ")" and opened:
            start = opened.pop()
            in_call = (
                any(re.search(r"[\w.]\s*$", done[:each]) for each in (*opened, start))
                or "{" in done[:start].rpartition("}")[2]
            )
            if len(piece) > 1 and not in_call:
                count = len(_read(done[start + 1 :], whole)) - 1
                power = min(math.prod(int(each[:4]) for each in re.findall(r"\d+", piece)), max(count, 1))
                if count**power > _MOST_TUPLES:
                    raise DataError(f"the power in {whole!r} makes too many interactions: use a lower one")
                piece = f")^{power}"
        done += piece
    return done


def _factor(code: str, how: str, dotted: Sequence[str], old: bool) -> Factor:
    if how != "python":
        return Factor(code, [code] * (how == "lookup"), None, 1, code)
    for name in dotted:
        code = re.sub(rf"""(?<![\w.`'"]){re.escape(name)}(?![\w.`'"(])""", f"`{name}`", code)
    shown = arithmetic.with_carets(code)
    reads = _checked_names(shown)
    code = code if old else arithmetic.spelt_out(code)
    sizes = [
        int(size)
        for size in re.findall(r"\b(?:df|degree)=(\d+)|^(?:poly|bs|cr)\([^,]*, (\d+)", shown)
        for size in size
        if size
    ]
    return Factor(_with_distinct_calls(code), reads, _grouped(code), max(sizes, default=1), shown, _temperatures(code))


def _temperatures(code: str) -> list[Temperature]:
    tree, text_of = arithmetic.tree_of(code)
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "arrhenius":
            keywords = {keyword.arg: keyword.value for keyword in node.keywords}
            kelvin = keywords.pop("kelvin", ast.Constant(None))
            if not (isinstance(kelvin, ast.Constant) and kelvin.value in (None, True, False)):
                raise DataError("arrhenius takes kelvin=True for kelvins, or kelvin=False for degrees Celsius")
            stated = None if kelvin.value is None else bool(kelvin.value)
            found += [Temperature(text_of(each), stated) for each in [*node.args, *keywords.values()][:1]]
    return found


def _grouped(code: str) -> str | None:
    call, text_of = arithmetic.tree_of(code)
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args):
        return None
    return text_of(call.args[0])


def _with_distinct_calls(code: str) -> str:
    """Number repeated calls of a transform. formulaic keeps state by a call's text, so equal calls would clash."""
    count = itertools.count()

    def numbered(call: re.Match[str]) -> str:
        return call[0] if call[1] is None or not (place := next(count)) else f"{call[1]}__{place}("

    return re.sub(rf"""`[^`]*`|'[^']*'|"[^"]*"|\b({"|".join(STATEFUL)})\(""", numbered, code)


def _checked_names(code: str) -> list[str]:
    """The columns that an expression reads. formulaic will evaluate it, so refuse all but arithmetic."""
    quoted = re.findall(r"`([^`]*)`", code)
    refusal = DataError(
        f"cannot use {code!r} in a formula: only columns, numbers, arithmetic, comparisons and "
        f"{', '.join(_PLAIN)} are allowed. Compute anything else as a column first."
    )
    if any(re.search(r"""["'#\\\n]""", name) for name in quoted) or (quoted and re.search(r"""["'#]""", code)):
        raise refusal

    def names(node: ast.AST, argument: bool = False) -> list[str]:
        match node:
            case ast.Name(id=name):
                return [quoted[int(name[7:])] if re.fullmatch(r"quoted_\d+", name) and quoted else name]
            case ast.Constant(value=value) if argument or isinstance(value, int | float):
                return []
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return [name]
            case ast.Call(func=function) if ast.unparse(function) in _CALLS - {"Q"}:
                parts = [*node.args, *(keyword.value for keyword in node.keywords)]
                return [name for part in parts for name in names(part, True)]
            case ast.Attribute() if argument and ast.unparse(node) in _CALLS:
                return []
            case ast.List(elts=parts) | ast.Tuple(elts=parts) if argument:
                return [name for part in parts for name in names(part, True)]
            case ast.Compare(left=left, comparators=rest):
                return [name for part in (left, *rest) for name in names(part, True)]
            case ast.UnaryOp(operand=operand):
                return names(operand)
            case ast.BinOp(left=left, op=operator, right=right) if not isinstance(operator, ast.LShift):
                found = names(left) + names(right)
                if found or not isinstance(operator, ast.Pow) or re.fullmatch(r"[\d.]+ \*\* -?\d", ast.unparse(node)):
                    return found  # a tower of constant powers would never finish
        raise refusal

    count = iter(range(len(quoted)))
    try:
        return names(ast.parse(re.sub(r"`[^`]*`", lambda _: f"quoted_{next(count)}", code), mode="eval").body)
    except (SyntaxError, RecursionError, IndexError):
        raise refusal from None
