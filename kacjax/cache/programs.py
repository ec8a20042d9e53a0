"""The traced programs of a command, kept so that repeating it traces no model.

JAX's cache finds machine code by a program's lowered text. So it saves compiling but not tracing,
and tracing a model takes several times as long as importing JAX. Here the lowered program is kept
too, by ``jax.export``, and found by the *subject*: a text that determines all that will be traced,
such as a built-in study with its parameters. A user's function has no such text, and is never kept.
Results are not kept either: every run is simulated.
"""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

from kacjax.cache import entries, setup, trees
from kacjax.core.types import PyTree


class _Subject(NamedTuple):
    text: str
    names: dict[str, list[object]]
    """Those used so far, by their text. Two closures of one function have the same text."""
    loaded: dict[str, jax.stages.Compiled]


_SUBJECT: ContextVar[_Subject | None] = ContextVar("subject", default=None)


@contextmanager
def keeping(subject: str) -> Iterator[None]:
    """Keep the programs of this subject, if the cache is on and they are for one host's CPU."""
    usable = setup.store and jax.default_backend() == "cpu" and jax.process_count() == 1
    before = _SUBJECT.set(_Subject(subject, {}, {}) if usable else None)
    try:
        yield
    finally:
        _SUBJECT.reset(before)


def is_keeping() -> bool:
    """Whether there is a subject."""
    return _SUBJECT.get() is not None


def key_of(name: object, arguments: PyTree = ()) -> str:
    """A digest of the name, the types of the arguments, the subject and the software."""
    subject = _SUBJECT.get()
    assert subject is not None
    leaves, structure = jax.tree.flatten(arguments)
    types = [x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in leaves]
    described = name, structure, [(x.shape, x.dtype, x.weak_type) for x in types]
    text = re.sub(r" at 0x\w+", "", repr(described))
    alike = subject.names.setdefault(text, [])
    if described not in alike:
        alike.append(described)
    return entries.key(subject.text, text, str(alike.index(described)))


def recall(key: str) -> PyTree:
    """What :func:`keep` was given under this key, or else None."""
    if (found := entries.read(key)) is not None:
        with suppress(TypeError):
            return trees.from_json(found)
    return None


def keep(key: str, facts: PyTree) -> bool:
    """Keep some facts for the next run. Say whether JSON can hold them."""
    try:
        entries.write(key, trees.to_json(facts))
    except TypeError:
        return False
    return True


def check_once(name: object, check: Callable[[], object]) -> None:
    """Call ``check``, unless it has passed before for this subject without a warning."""
    if not is_keeping():
        check()
    elif not recall(key := key_of(("passed", name))):
        with warnings.catch_warnings(record=True) as caught:
            check()
        for x in caught:
            warnings.showwarning(x.message, x.category, x.filename, x.lineno)
        if not caught:
            keep(key, True)


def compiled(
    jitted: Any,
    static: tuple[object, ...],
    arguments: tuple[PyTree, ...],
    before_tracing: Callable[[], object] = lambda: None,
    **options: Any,
) -> jax.stages.Compiled:
    """``jitted.lower(*static, *arguments).compile()``, without tracing if that was done before.

    Args:
        options: Those of the ``jax.jit`` that made it, for a function of ``arguments`` alone.
    """
    if (subject := _SUBJECT.get()) is None:
        return jitted.lower(*static, *arguments).compile()
    key = key_of((jitted.__wrapped__, static, options), arguments)
    if key not in subject.loaded:
        code, outputs = entries.read(f"{key} code"), recall(key)
        if code is None or outputs is None:
            before_tracing()
            code, outputs = _exported(jitted, *static, *arguments)
            if keep(key, outputs):
                entries.write(f"{key} code", code)
        # The first run goes this way too, so that JAX's cache holds what the second asks for.
        flat, structure = jax.export.deserialize(bytearray(code)), jax.tree.structure(outputs)

        def kept(*arguments: PyTree) -> PyTree:
            return jax.tree.unflatten(structure, flat.call(*jax.tree.leaves(arguments)))

        subject.loaded[key] = jax.jit(kept, **options).lower(*arguments).compile()
    return subject.loaded[key]


def call(jitted: Any, *arguments: PyTree) -> PyTree:
    """Call a jitted function that has no static arguments, through the kept programs."""
    return (compiled(jitted, (), arguments) if is_keeping() else jitted)(*arguments)


def _exported(jitted: Any, *arguments: Any) -> tuple[bytes, PyTree]:
    """The program from flat arguments to flat outputs, and the outputs' tree with dummy leaves."""
    program = jax.export.export(jitted)(*arguments)
    inputs, outputs = (0,) * len(program.in_avals), (0,) * len(program.out_avals)
    flat = dataclasses.replace(
        program, in_tree=jax.tree.structure((inputs, {})), out_tree=jax.tree.structure(outputs)
    )
    return bytes(flat.serialize()), jax.tree.unflatten(program.out_tree, outputs)
