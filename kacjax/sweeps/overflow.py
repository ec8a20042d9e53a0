"""Finding where arithmetic on a sweep's whole numbers wraps around, as JAX's integers silently do.

A traced replica function is evaluated once more, with each such operation repeated in floats. Every
value then has a *load*: the largest share of an integer's range that went into making it. A load of
1 or more at an output is an overflow. The function that the sweep runs is left as it is.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from kacjax.core import random
from kacjax.ensemble.job import Job

_PILOT, _MOST_REPLICAS = 16, 10_000
_CLOSE = 1e-4
"""If the pilot's load is above this, another replica might overflow, and more are checked."""
_FITS = 0.5
"""The highest load of a value that has not wrapped."""
_LEAST_STATIC = 100
"""Smaller static values are not looked for among the constants, where they abound."""
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": lambda x, y, **_: x + y,
    "sub": lambda x, y, **_: x - y,
    "mul": lambda x, y, **_: x * y,
    "neg": lambda x, **_: -x,
    "abs": lambda x, **_: abs(x),
    "square": lambda x, **_: x * x,
    "integer_pow": lambda x, y, **_: x**y,
    "shift_left": lambda x, y, **_: jnp.where(x == 0, 0, x * 2**y),
    "convert_element_type": lambda x, **_: x,
}
_SUMS = {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general", "scatter-add"}
_SUMS |= {"scatter-sub", "scatter-mul", "scatter_add", "scatter_sub", "scatter_mul"}


class _Value(NamedTuple):
    array: Any
    swept: bool = False
    """Whether it is a whole number or a flag that depends on a swept whole number."""
    load: Any = None
    """A number, or one for each element; None if no checked operation leads to it."""


class Watch:
    """Checks the jobs that share one traced function, whose ``swept`` arguments are marked."""

    def __init__(self, job: Job, swept: Sequence[bool], static: Collection[int]) -> None:
        constants = {value for value in static if abs(value) >= _LEAST_STATIC}

        def load(job: Job, key: Array) -> Array | None:
            inputs = [_Value(key), *map(_Value, job.arguments, swept)]
            outputs = _evaluate(job.program, inputs, False, job.constants, constants)
            return _highest(output.load for output in outputs)

        def highest(job: Job, count: Array) -> Array:
            def another(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                n, most = carry
                key = random.fold_in(job.key, n[None])[0]
                return n + 1, jnp.fmax(most, load(job, key))  # type: ignore[arg-type]

            start = jnp.uint32(0), jnp.float32(0)
            return lax.while_loop(lambda c: (c[0] < count) & (c[1] < 1), another, start)[1]

        self.is_needed = bool(constants or any(swept))
        self.is_needed = self.is_needed and jax.eval_shape(load, job, job.key) is not None
        self._highest = jax.jit(highest)

    def overflows(self, job: Job, replicas: int) -> bool:
        """Whether an output of one of the replicas comes from a whole number that has wrapped."""
        load = float(self._highest(job, np.uint32(min(replicas, _PILOT))))
        if _CLOSE < load < 1 and replicas > _PILOT:
            load = float(self._highest(job, np.uint32(min(replicas, _MOST_REPLICAS))))
        return load >= 1


def _highest(loads: Any) -> Any:
    return _higher(*(jnp.max(x, initial=0) if jnp.ndim(x) else x for x in loads if x is not None))


def _higher(*loads: Any) -> Any:
    """Element by element."""
    known = {id(load): load for load in loads if load is not None}
    return reduce(jnp.maximum, known.values()) if known else None


def _kind(variable: Any) -> str:
    """NumPy's letter for a variable's type; "?" for keys and tokens."""
    dtype = getattr(variable.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "?"


def _evaluate(
    program: Any,
    inputs: Sequence[_Value],
    looping: bool,
    consts: Any = None,
    static: Collection[int] = (),
) -> list[_Value]:
    """A jaxpr's outputs. Literals and ranges that equal a ``static`` value count as swept."""
    consts = getattr(program, "consts", ()) if consts is None else consts
    program = getattr(program, "jaxpr", program)
    variables = [*program.constvars, *program.invars]
    values = dict(zip(variables, [*map(_Value, consts), *inputs], strict=True))

    def read(atom: Any) -> _Value:
        if not isinstance(atom, Literal):
            return values[atom]
        whole = _kind(atom) == "i" and np.ndim(atom.val) == 0
        return _Value(atom.val, whole and int(atom.val) in static)

    for n, equation in enumerate(program.eqns):
        operands = list(map(read, equation.invars))
        following = program.eqns[n + 1 : n + 2]
        if following and _is_step_of_power(equation, *following):
            swept = read(following[0].invars[0]).swept
            operands = [x._replace(swept=x.swept or swept) for x in operands]
        outputs = _apply(program, equation, operands, looping)
        if equation.primitive.name == "iota" and set(equation.params["shape"]) & set(static):
            outputs = [outputs[0]._replace(swept=True)]
        for variable, output in zip(equation.outvars, outputs, strict=True):
            values[variable] = output._replace(swept=output.swept and _kind(variable) in "iub")
        if n > 1 and _is_step_of_power(program.eqns[n - 1], equation):
            product, square = (e.outvars[0] for e in program.eqns[n - 2 : n])
            values[product] = _unfinished_power(values[product], values[square], outputs[0].array)
    return list(map(read, program.outvars))


def _is_step_of_power(first: Any, second: Any) -> bool:
    """Whether two equations square a base and halve its exponent, which is how JAX makes 2**n."""
    if (first.primitive.name, second.primitive.name) != ("mul", "shift_right_logical"):
        return False
    a, b = first.invars
    return a is b or (isinstance(a, Literal) and isinstance(b, Literal))


def _unfinished_power(product: _Value, square: _Value, exponent: Array) -> _Value:
    """JAX stops after six bits of an exponent. While any are left, the product needs the square."""
    if square.load is None:
        return product
    load = jnp.where(exponent > 0, square.load, 0)
    load = load if load.shape == jnp.shape(product.array) else _highest([load])
    return product._replace(load=_higher(product.load, load))


def _apply(program: Any, equation: Any, inputs: list[_Value], looping: bool) -> list[_Value]:
    name, arrays = equation.primitive.name, [x.array for x in inputs]
    swept, loads = any(x.swept for x in inputs), [x.load for x in inputs]
    if name in _CALLS and (swept or any(load is not None for load in loads)):
        return _evaluate(next(iter(jaxprs_in_params(equation.params))), inputs, looping)
    if swept and name in ("cond", "while", "scan"):
        blocks: Any = {"cond": partial(_cond, looping=looping), "while": _while, "scan": _scan}
        outputs, load = blocks[name](equation, [x._replace(load=None) for x in inputs])
        return [_Value(x, True, _highest([load, *loads])) for x in outputs]

    outputs = _bind(program, equation, arrays)
    if name == "select_n":
        load = _selected(arrays[0], loads, outputs[0].shape)
    else:
        load = _higher(*loads) if name in _ELEMENTWISE else _highest(loads)
    if load is not None:
        load = _unless_modular(equation, inputs, load)
    # Unsigned numbers are for hashing, and are meant to wrap.
    if swept and outputs and _kind(equation.outvars[0]) == _kind(equation.invars[0]) == "i":
        if name in _ELEMENTWISE:
            floats = (jnp.asarray(x).astype(np.float32) for x in arrays)
            load = _higher(load, _load(_ELEMENTWISE[name](*floats, **equation.params), outputs[0]))
        elif name in _SUMS:
            load = _highest([load, _load(_sum_in_floats(equation, arrays), outputs[0])])
    return [_Value(x, swept, load) for x in outputs]


def _unless_modular(equation: Any, inputs: list[_Value], load: Any) -> Any:
    """Wrapping leaves the low bits right, and they are all that a mask, a key or a hash keeps."""
    name = equation.primitive.name
    if not equation.outvars or not equation.invars or _kind(equation.invars[0]) != "i":
        return load
    if name == "random_seed" or _kind(equation.outvars[0]) == "u":
        return None
    if name == "rem" and inputs[1].load is None:
        divisor = jnp.asarray(inputs[1].array)
        return jnp.where(jnp.all((divisor > 0) & (divisor & (divisor - 1) == 0)), 0, load)
    if name == "and" and (masks := [x.array for x in inputs if x.load is None]):
        return jnp.where(jnp.all(jnp.asarray(masks[0]) >= 0), 0, load)
    return load


def _bind(program: Any, equation: Any, arrays: Sequence[Any]) -> list[Any]:
    """One equation's results, by way of a jaxpr that holds nothing else."""
    pairs = zip(equation.invars, arrays, strict=True)
    given = {v: x for v, x in pairs if not isinstance(v, Literal)}
    ends = {"constvars": [], "invars": list(given), "outvars": equation.outvars}
    alone = program.replace(**ends, eqns=[equation], effects=equation.effects)
    return list(jax.core.eval_jaxpr(alone, (), *given.values()))


def _sum_in_floats(equation: Any, arrays: Sequence[Any]) -> Array:
    name, params = equation.primitive.name, equation.params
    first, last = (jnp.asarray(x).astype(np.float32) for x in (arrays[0], arrays[-1]))
    if name == "dot_general":
        return lax.dot_general(first, last, params["dimension_numbers"], precision="highest")
    if name.startswith("scatter"):
        scatter = getattr(lax, name.replace("-", "_"))
        return scatter(first, arrays[1], last, params["dimension_numbers"], mode=params["mode"])
    return equation.primitive.bind(first, **params)


def _load(estimate: Array, result: Any) -> Array:
    """Of a whole result. Wrapping moves it by twice the range, which no rounding does."""
    limit = np.float32(np.iinfo(result.dtype).max)
    fits = abs(estimate - jnp.asarray(result).astype(np.float32)) < limit
    return jnp.where(fits, jnp.minimum(abs(estimate) / limit, _FITS), 1).astype(np.float32)


def _selected(which: Array, loads: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """A value that is passed over does no harm, but another replica may take it."""
    if all(load is None for load in loads[1:]):
        return loads[0]
    cases = [jnp.broadcast_to(np.float32(0) if x is None else x, shape) for x in loads[1:]]
    return _higher(loads[0], lax.select_n(which, *cases), jnp.minimum(_higher(*cases), _FITS))


def _run(program: Any, inputs: Sequence[_Value], before: Any) -> tuple[list[Any], Any]:
    """The outputs of a block in a loop, and the higher of their load and ``before``."""
    outputs = _evaluate(program, inputs, True)
    return [x.array for x in outputs], _highest([before, *(x.load for x in outputs)])


def _carried(arrays: Sequence[Any]) -> list[_Value]:
    """What a loop carries may depend on anything that it reads, and on how long it runs."""
    return [_Value(x, jnp.issubdtype(jnp.result_type(x), jnp.integer)) for x in arrays]


def _cond(equation: Any, inputs: list[_Value], looping: bool) -> tuple[Any, Any]:
    checked = []

    def branch(program: Any) -> tuple[list[Any], Any]:
        outputs = _evaluate(program, inputs[1:], looping)
        load = _highest(x.load for x in outputs)
        checked.append(load is not None)
        return [x.array for x in outputs], _higher(np.float32(0), load)

    branches = [partial(branch, program) for program in equation.params["branches"]]
    outputs, load = lax.switch(inputs[0].array, branches)
    # A replica passes here only once, so the pilot may well miss a branch.
    return outputs, jnp.maximum(load, 0 if looping else _FITS) if any(checked) else None


def _while(equation: Any, inputs: list[_Value]) -> tuple[Any, Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(state: list[Any], load: Any) -> tuple[Any, Any, Any]:
        (going,), load = _run(params["cond_jaxpr"], inputs[:first] + _carried(state), load)
        return state, load, going

    def turn(carry: Any) -> tuple[Any, Any, Any]:
        state, load, going = carry
        new, load = _run(params["body_jaxpr"], inputs[first:second] + _carried(state), load)
        if going.ndim:  # A loop under vmap, whose lanes end at different times.
            lanes = partial(lax.broadcast_in_dim, going, broadcast_dimensions=range(going.ndim))
            new = [lax.select(lanes(jnp.shape(a)), a, b) for a, b in zip(new, state, strict=True)]
        return tested(new, load)

    start = tested([x.array for x in inputs[second:]], np.float32(0))
    # A loop whose numbers have wrapped might never end.
    return lax.while_loop(lambda carry: jnp.any(carry[2]) & (carry[1] < 1), turn, start)[:2]


def _scan(equation: Any, inputs: list[_Value]) -> tuple[Any, Any]:
    params = equation.params
    if "num_consts" in params:
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    rows = inputs[fixed + carried :]

    def turn(carry: Any, row: list[Any]) -> tuple[Any, Any]:
        each = [_Value(a, x.swept) for a, x in zip(row, rows, strict=True)]
        outputs, load = _run(params["jaxpr"], inputs[:fixed] + _carried(carry[0]) + each, carry[1])
        return (outputs[:carried], load), outputs[carried:]

    start = [x.array for x in inputs[fixed : fixed + carried]], np.float32(0)
    arrays = [x.array for x in rows]
    (state, load), stacked = lax.scan(turn, start, arrays, params["length"], params["reverse"])
    return state + stacked, load
