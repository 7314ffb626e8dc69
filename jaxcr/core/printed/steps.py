"""The steps that JAX records of a function: their names, and which of them are needed."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.scipy.special import ndtr

_NAMED = ("logaddexp", "log_ndtr")  # JAX functions with custom derivatives, which are recognised by name


class Step(NamedTuple):
    name: str
    equation: Any


def recognised(jaxpr: Any) -> Iterator[Step]:
    """The steps in order. JAX records the normal CDF as a dozen steps, which are given as one."""
    equations, place = jaxpr.eqns, 0
    while place < len(equations):
        pattern = _normal_cdf()
        run = equations[place : place + len(pattern.eqns)]
        if equations[place].primitive is pattern.eqns[0].primitive and _is_normal_cdf(run, jaxpr):
            yield Step("ndtr", run[0].replace(invars=run[0].invars[:1], outvars=run[-1].outvars))
            place += len(run)
        else:
            yield Step(_name(equations[place]), equations[place])
            place += 1


def _name(equation: Any) -> str:
    name = equation.primitive.name
    if name == "custom_jvp_call":
        source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        return next((each for each in _NAMED if source.split()[0] == each and "jax/_src" in source), name)
    return "call" if name in ("jit", "pjit") and equation.params["name"] != "_kept_whole" else name


def as_it_is(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that already keeps its digits, so that it is one step of a formula."""

    def _kept_whole(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(_kept_whole)


@functools.cache
def _normal_cdf() -> Any:
    return jax.make_jaxpr(ndtr)(np.float32(1)).jaxpr


def _is_normal_cdf(run: Sequence[Any], jaxpr: Any) -> bool:
    pattern = _normal_cdf().eqns
    if [each.primitive for each in run] != [each.primitive for each in pattern]:
        return False
    inner = {name for each in run[:-1] for name in each.outvars}
    own = set(map(id, run))
    used = [name for each in jaxpr.eqns if id(each) not in own for name in each.invars] + list(jaxpr.outvars)
    return _wiring(run) == _wiring(pattern) and not inner & set(_variables(used))


def _wiring(equations: Sequence[Any]) -> list[object]:
    """What each step takes: a constant, the result of an earlier step, or something from outside."""
    made = {each.outvars[0]: place for place, each in enumerate(equations)}
    names = [name for each in equations for name in each.invars]
    return [str(np.float32(name.val)) if isinstance(name, Literal) else made.get(name) for name in names]


def _variables(names: Sequence[Any]) -> list[Any]:
    return [name for name in names if not isinstance(name, Literal)]


def names_in(jaxpr: Any) -> set[str]:
    """The names of all the steps, including those of the functions that are called."""
    found = set()
    for name, equation in recognised(jaxpr):
        found |= names_in(equation.params["jaxpr"].jaxpr) if name == "call" else {name}
    return found


def pruned(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function without its unused steps, which JAX would otherwise differentiate too."""

    def run(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        needed, kept = set(_variables(traced.jaxpr.outvars)), []
        for equation in reversed(traced.jaxpr.eqns):
            if equation.effects or needed.intersection(equation.outvars):
                needed.update(_variables(equation.invars))
                kept.append(equation)
        program = ClosedJaxpr(traced.jaxpr.replace(eqns=kept[::-1]), traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)(*jax.tree.leaves(arguments)))

    return run
