"""Walk through the steps that JAX records of a formula, and redo each in arithmetic that is accurate in the tails."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, float_type
from jaxcr.core.printed import steps
from jaxcr.core.printed.functions import DOMAINS, INCOMPLETE, RULES
from jaxcr.core.printed.number import NEAR, ONE, UNIT, Number, integer_power
from jaxcr.core.printed.wide import Wide

_JIGGLE = 1e-3  # the relative change in the parameters that gives the anchors' twins
_WIDENING = ("exp", "pow", "integer_pow", "ndtr", *INCOMPLETE)  # steps that need their rule even on constants
_ON_WIDE = ("neg", "add", "sub", "mul", "div", "square", "sqrt", "rsqrt", "log")
_ELEMENTWISE = {*RULES, "integer_pow", "select_n", "lt", "le", "gt", "ge", "lgamma"}
_SIGNS = {"neg": (-1,), "add": (1, 1), "sub": (1, -1)}


@dataclass(eq=False)
class Node:
    """The result of one step."""

    held: Any  # a `Number` if it is a float, and otherwise an array
    varies: bool = False  # with time
    undefined: Array | None = None  # where it is NaN, which `held` does not show
    terms: dict["Node", float] = field(default_factory=dict)  # if it is a sum, its terms and their multiples

    @property
    def summands(self) -> dict["Node", float]:
        if self.literal is not None:
            return {_CONSTANT: self.literal}
        return self.terms or {self: 1.0}

    @property
    def literal(self) -> float | None:
        number = self.held
        known = isinstance(number, Number) and number.rest is None and number.whole.exponent is None
        return number.whole.factor if known and isinstance(number.whole.factor, float) else None

    def marked(self, value: Array) -> Array:
        return value if self.undefined is None else jnp.where(self.undefined, jnp.nan, value)

    def array(self, aval: Any, twin: bool = False) -> Array:
        """The value as the plain array that the formula itself would compute."""
        value = self.held
        if isinstance(value, Number):
            value = value.whole.value if not twin or self.twin is None else self.twin
        return jnp.broadcast_to(jnp.asarray(value, aval.dtype), aval.shape)

    @property
    def twin(self) -> Array | None:
        return self.held.anchor.twin if isinstance(self.held, Number) and self.held.anchor else None


_CONSTANT = Node(UNIT)


def evaluate(formula: Callable[[Array, Any], Array], time: Time, params: Mapping[str, Array]) -> Node:
    """Evaluate formula(t, params). The time and the parameters are scalars, or all have one shape."""
    dtype = float_type(time, params)
    params = {name: jnp.asarray(value, dtype) for name, value in params.items()}
    traced = jax.make_jaxpr(lambda t, params: jnp.asarray(formula(t, params), dtype))(time.value, params)
    inputs = [Node(Number.unanchored(Wide(1.0, time.log, time.value)), varies=True)]
    for place, value in enumerate(jax.tree.leaves(params), 1):
        still = lax.stop_gradient(value)
        twin = still - _JIGGLE / math.sqrt(1 + place) * jnp.where(still == 0, 1.0, still)
        inputs.append(Node(Number.steady(Wide(value), twin)))
    return _Walk().through(traced, inputs)[0]


class _Walk:
    def __init__(self) -> None:
        self.done: dict[Hashable, list[Node]] = {}  # printed formulas repeat their baseline, so cache each step
        self.literals: dict[float, Node] = {}

    def through(self, program: Any, inputs: Sequence[Node]) -> list[Node]:
        jaxpr = program.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        nodes |= {name: self.constant(value) for name, value in zip(jaxpr.constvars, program.consts, strict=True)}

        def read(name: Any) -> Node:
            return self.constant(name.val) if isinstance(name, Literal) else nodes[name]

        for step in steps.recognised(jaxpr):
            arguments = list(map(read, step.equation.invars))
            options = step.equation.params.get("y") if step.name in _ELEMENTWISE else id(step.equation)
            key = (step.name, options, step.equation.outvars[0].aval.shape if step.equation.outvars else (), *arguments)
            if step.name == "call":
                results = self.through(step.equation.params["jaxpr"], arguments)
            else:
                results = self.done.get(key) or self.done.setdefault(key, _apply(step, arguments, jaxpr))
            nodes |= dict(zip(step.equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def constant(self, value: Any) -> Node:
        if isinstance(value, jax.core.Tracer) or np.ndim(value):
            return _node(value, varies=False)
        if jnp.issubdtype(jnp.result_type(value), bool):
            return Node(value)
        return self.literals.setdefault(float(value), Node(Number.literal(float(value))))


def _node(value: Array, varies: bool, twin: Array | None = None) -> Node:
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return Node(value, varies)
    return Node(Number.unanchored(Wide(value)) if varies else Number.steady(Wide(value), twin), varies)


def _apply(step: steps.Step, arguments: list[Node], jaxpr: Any) -> list[Node]:
    name, equation = step
    first, varies = arguments[0] if arguments else None, any(each.varies for each in arguments)
    if not all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.outvars) or first is None:
        return _as_written(step, arguments, jaxpr)
    if name == "select_n" and equation.invars[0].aval.dtype == bool and varies:
        return [_selected(*arguments)]
    if not all(isinstance(each.held, Number) for each in arguments):
        return _as_written(step, arguments, jaxpr)
    if name in ("convert_element_type", "copy") or (name == "broadcast_in_dim" and not equation.invars[0].aval.shape):
        return [first]
    if name == "neg" and first.literal is not None:
        return [Node(Number.literal(-first.literal))]
    rule = RULES.get(name)
    exponent = equation.params["y"] if name == "integer_pow" else arguments[-1].literal
    if name in ("pow", "integer_pow") and exponent is not None and float(exponent).is_integer():
        name, rule, arguments = "integer_pow", functools.partial(integer_power, exponent=int(exponent)), [first]
    wide = name in _ON_WIDE and any(each.held.whole.exponent is not None for each in arguments)
    if rule is None or not (varies or wide or name in _WIDENING):
        return _as_written(step, arguments, jaxpr)
    numbers = [each.held if varies else Number.unanchored(each.held.whole) for each in arguments]
    result = Node(rule(*numbers), varies, _undefined(arguments, DOMAINS[name](*numbers) if name in DOMAINS else []))
    if not varies:
        result.held = Number.steady(result.held.whole, _twin(rule, arguments))
    if name in _SIGNS:
        result.terms = _combined(arguments, _SIGNS[name])
        if list(result.terms.values()) == [1] and varies:  # as in 1 - (1 - S)
            return [*result.terms]
    if name == "div" and varies:
        result.held = _ratio(first, arguments[1], result.held)
    return [result]


def _twin(rule: Callable[..., Number], arguments: Sequence[Node]) -> Array | None:
    if all(each.twin is None for each in arguments):
        return None
    twins = [each.held.whole.value if each.twin is None else each.twin for each in arguments]
    return rule(*(Number.unanchored(Wide(each)) for each in twins)).whole.value


def _as_written(step: steps.Step, arguments: Sequence[Node], jaxpr: Any) -> list[Node]:
    """A step with no rule of its own is run on floats."""
    equation, varies = step.equation, any(each.varies for each in arguments)
    pairs = zip(equation.invars, arguments, strict=True)
    inputs = {name: node for name, node in pairs if not isinstance(name, Literal)}
    alone = jaxpr.replace(
        constvars=[], invars=list(inputs), outvars=equation.outvars, eqns=[equation], effects=equation.effects
    )
    run = jaxpr_as_fun(ClosedJaxpr(alone, []))
    values = run(*(node.marked(node.array(name.aval)) for name, node in inputs.items()))
    twins: Sequence[Array | None] = [None] * len(values)
    if not varies and any(each.twin is not None for each in arguments):
        twins = run(*(node.array(name.aval, twin=True) for name, node in inputs.items()))
    return [_node(value, varies, twin) for value, twin in zip(values, twins, strict=True)]


def _undefined(arguments: Sequence[Node], not_negative: Sequence[Number]) -> Array | None:
    marks = [each.undefined for each in arguments] + [each.whole.factor < 0 for each in not_negative]
    marks = [mark for mark in marks if mark is not None and mark is not False]
    return functools.reduce(operator.or_, marks) if marks else None


def _selected(which: Node, otherwise: Node, chosen: Node) -> Node:
    undefined = None
    if chosen.undefined is not None or otherwise.undefined is not None:
        marks = (False if each.undefined is None else each.undefined for each in (chosen, otherwise))
        undefined = jnp.where(which.held, *marks)
    return Node(chosen.held.where(which.held, otherwise.held), True, undefined)


def _combined(nodes: Sequence[Node], signs: Sequence[int]) -> dict[Node, float]:
    terms: dict[Node, float] = {}
    for node, sign in zip(nodes, signs, strict=True):
        for term, multiple in node.summands.items():
            terms[term] = terms.get(term, 0.0) + sign * multiple
    return {term: multiple for term, multiple in terms.items() if multiple}


def _ratio(top: Node, bottom: Node, plain: Number) -> Number:
    """Rewrite a / (a + b) as 1 - b / (a + b) where a is far the larger, to keep its distance from 1."""
    gap = _combined([top, bottom], [1, -1])
    if not gap or not any(term.varies and term not in gap for term in top.summands):
        return plain
    terms = [term.held * Number.literal(multiple) for term, multiple in gap.items()]
    rest = functools.reduce(operator.add, terms).whole / bottom.held.whole
    return Number(plain.whole, ONE, rest).where(jnp.abs(rest.bounded) < NEAR / 8, plain)
