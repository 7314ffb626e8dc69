"""Parse a formula, refusing all but arithmetic: it may come from a saved fit, and it will be evaluated."""

import ast
import re
from typing import Any

from jaxcr.core.errors import DataError

_MATHS = ("log", "log2", "log10", "exp", "sqrt", "abs")
_PLAIN = ("I", "C", "Q", "arrhenius", "center", "scale", "standardize", "poly", "bs", "cr", *_MATHS)
_CALLS = {
    *_PLAIN,
    *(f"np.{name}" for name in (*_MATHS, "log1p", "expm1", "sin", "cos", "tanh", "power")),
    *(f"np.{name}" for name in ("minimum", "maximum", "where", "clip")),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
}


def parse(formula: str) -> tuple[Any, list[str]]:
    """The parsed formula and the columns that it reads. Nothing has been evaluated yet."""
    import formulaic

    text = formula.strip().removeprefix("~")
    if len(text) > 10_000 or text.count("*") > 16:
        raise DataError("the formula is too long, or has more than 16 products")
    try:
        parsed: Any = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise DataError(f"cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"give only the right-hand side of the formula, as in 'age + sex', not {formula!r}")
    if "1" not in map(str, parsed):
        raise DataError(f"{formula!r} removes the intercept, which the family's own parameters are: keep it")
    names = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _checked_names(factor.expr)
    return parsed, list(dict.fromkeys(names))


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
