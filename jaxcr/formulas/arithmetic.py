"""Give the arithmetic in a formula the meaning that it has in R.

formulaic evaluates it as Python on arrays. There `^` is "exclusive or", and comparisons stay true or false, so that
their sum is an "or" and their negative a "not".
"""

import ast
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

# formulaic rewrites each call by Python's precedence, dropping brackets, so `^` must bind as a power before then.
_CARET = " ** caret__ ** "
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
_TAKE_TRUTH_VALUES = ("I", "C", "abs", "np.abs", "np.where", "np.minimum", "np.maximum")


def _real(value: Any) -> Any:
    return value * 1.0


# What `spelt_out` calls. Counts stay whole numbers, since those name the levels of C(...).
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "count__": lambda value: value * 1,
    "real__": _real,
    "truth__": lambda value: value != 0,
    "power__": lambda base, exponent: np.power(_real(base), _real(exponent)),
}


def with_marked_powers(formula: str) -> str:
    """Mark each `^` within a call or braces as a power. Elsewhere `^` crosses terms."""
    in_code = [False]  # for each bracket that is open
    done = ""
    for piece in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", formula, re.DOTALL):
        if piece in ("(", "{"):
            in_code.append(in_code[-1] or piece == "{" or bool(re.search(r"[\w.]\s*$", done)))
        elif piece in (")", "}") and len(in_code) > 1:
            in_code.pop()
        done += _CARET if piece == "^" and in_code[-1] else piece
    return done


def with_carets(code: str) -> str:
    """Undo the marks, to give the code as the user wrote it."""
    return code.replace(_CARET, " ^ ")


def tree_of(code: str) -> tuple[ast.expr, Callable[[ast.AST], str]]:
    """Parse code that may have names in backticks. Also return a function that gives the code of any node."""
    quoted, count = re.findall(r"`[^`]*`", code), itertools.count()

    def text_of(node: ast.AST) -> str:
        return re.sub(r"\bquoted__(\d+)", lambda name: quoted[int(name[1])], ast.unparse(node))

    return ast.parse(re.sub(r"`[^`]*`", lambda _: f"quoted__{next(count)}", code), mode="eval").body, text_of


def spelt_out(code: str) -> str:
    """Rewrite marked code so that Python computes what R would. Code with no `^` and no comparison is unchanged."""
    tree, text_of = tree_of(code)
    before = text_of(tree)
    after = text_of(_Arithmetic().visit(tree))
    return code if after == before else after


class _Arithmetic(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        match node:
            case ast.BinOp(left=base, op=ast.Pow(), right=ast.BinOp(left=ast.Name(id="caret__"), right=exponent)):
                return _call("power__", self.visit(base), self.visit(exponent))
        self.generic_visit(node)
        node.left, node.right = _operand(node.left, node.op), _operand(node.right, node.op)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        node.operand = _operand(node.operand, node.op)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if node.args and ast.unparse(node.func) not in _TAKE_TRUTH_VALUES and _compares(node.args[0]):
            node.args[0] = _call("real__", node.args[0])
        return node


def _operand(node: ast.expr, operator: ast.operator | ast.unaryop) -> ast.expr:
    if not _compares(node) or isinstance(operator, ast.Mult):  # a product of truth values is already right
        return node
    if isinstance(operator, _LOGICAL):  # which would work on the bits of a count
        return node if isinstance(node, ast.Compare) else _call("truth__", node)
    return _call("real__" if isinstance(operator, ast.Pow) else "count__", node)


def _compares(node: ast.expr) -> bool:
    """Whether a truth value enters the expression."""
    return any(isinstance(part, (ast.Compare, *_LOGICAL)) for part in ast.walk(node))


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
