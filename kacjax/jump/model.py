"""A reaction network, as the simulators read it."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks

OfState = Callable[[Array, Array, Array], Array]
"""A function of the counts, the parameters and the time."""


class Law(NamedTuple):
    """A propensity: ``formula(counts, parameters)`` of the entries listed.

    Reactions with an equal formula share its compiled code.
    """

    formula: Callable[[Sequence[Array], Sequence[Array]], Array]
    species: tuple[int, ...]
    parameters: tuple[int, ...]
    most_between: Callable[[Sequence[Array], Sequence[Array], Array, Array], Array] | None = None
    """If it depends on time, a bound between two times. The time is then among its parameters."""


@dataclasses.dataclass(frozen=True)
class Reaction:
    """The change in each species that it changes, and its propensity."""

    changes: tuple[tuple[int, int], ...]
    law: Law
    name: str = dataclasses.field(compare=False)


class Event(NamedTuple):
    """Assignments that are made when a trigger turns true."""

    trigger: OfState
    counts: tuple[tuple[int, OfState], ...]
    parameters: tuple[tuple[int, OfState], ...]
    true_at_start: bool
    persistent: bool
    values_at_trigger: bool
    delay: OfState | None = None
    priority: OfState | None = None
    name: str = "an event"
    is_constraint: bool = False
    """Whether its execution is a failure."""


class TimeCondition(Protocol):
    """A part of a trigger, 1 or 0, whose changes in time must be searched for."""

    def __call__(self, counts: Array, parameters: Array, time: Array, /) -> Array: ...

    def bounds(
        self, counts: Array, parameters: Array, start: Array, stop: Array
    ) -> Sequence[Array]:
        """The least and the most that it can be between two times."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Made by :func:`network`, :func:`network_from_arrays` or :func:`kacjax.read_sbml`.

    Attributes:
        species: The names of the counted species, in the order of a trajectory's ``counts``.
        initial: Their initial counts.
        parameters: The default value of each rate constant or other parameter, by name.
        derived: The names of further outputs, such as SBML species that are set by a rule.
        notes: What was assumed or rounded in reading an SBML file.
    """

    species: tuple[str, ...]
    initial: tuple[int, ...]
    parameters: Mapping[str, float]
    _reactions: tuple[Reaction, ...]
    derived: tuple[str, ...] = ()
    _derive: tuple[OfState, ...] = ()
    _events: tuple[Event, ...] = ()
    _event_times: tuple[OfState, ...] = ()
    _counts_in_events: tuple[int, ...] = ()
    _read_at_load: frozenset[str] = frozenset()
    _read_by_events: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()
    _time_conditions: tuple[TimeCondition, ...] = ()
    _counts_in_time_conditions: tuple[int, ...] = ()
    _beyond_float32: str | None = None
    """A reaction whose law would overflow or underflow in that precision."""
    _derived_parameters: int = 0
    """How many of ``derived``, at its end, are not amounts."""

    def __repr__(self) -> str:
        return f"Network({len(self.species)} species, {len(self._reactions)} reactions)"

    @cached_property
    def _varies_in_time(self) -> bool:
        return any(reaction.law.most_between for reaction in self._reactions)

    @cached_property
    def _tables(self) -> "Tables":
        return _tabulate(self)


class Tables(NamedTuple):
    """A network as padded arrays. A last, spare reaction changes nothing and never fires."""

    formulas: tuple[tuple[Any, int, int], ...]  # with how many species and parameters each reads
    formula: np.ndarray
    species: np.ndarray
    parameters: np.ndarray
    changed: np.ndarray
    change: np.ndarray
    first_reader: np.ndarray  # by species, into `readers`
    readers: np.ndarray  # the reactions whose law reads each species: the dependency graph


def _never(_counts: Sequence[Array], _parameters: Sequence[Array]) -> Any:
    return 0.0


def _tabulate(net: Network) -> Tables:
    reactions = [*net._reactions, Reaction((), Law(_never, (), ()), "")]
    kinds = [(r.law.formula, len(r.law.species), len(r.law.parameters)) for r in reactions]
    formulas = {kind: n for n, kind in enumerate(dict.fromkeys(kinds))}
    readers: list[list[int]] = [[] for _ in net.species]
    for n, reaction in enumerate(reactions):
        for species in set(reaction.law.species):
            readers[species].append(n)
    return Tables(
        tuple(formulas),
        np.array([formulas[kind] for kind in kinds], np.int32),
        _padded([r.law.species for r in reactions]),
        _padded([r.law.parameters for r in reactions]),
        _padded([[species for species, _ in r.changes] for r in reactions]),
        _padded([[change for _, change in r.changes] for r in reactions]),
        np.cumsum([0, *map(len, readers)], dtype=np.int32),
        np.array([n for some in readers for n in some] + [len(net._reactions)], np.int32),
    )


def _padded(rows: Sequence[Sequence[int]]) -> np.ndarray:
    table = np.zeros((len(rows), max(1, *map(len, rows))), np.int32)
    for n, row in enumerate(rows):
        table[n, : len(row)] = row
    return table


def position(kind: str, name: Any, names: Sequence[str]) -> int:
    """Where a name is among the species or parameters."""
    if name not in names:
        close = difflib.get_close_matches(str(name), names, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"the network has no {kind} named {name!r}{hint}")
    return names.index(name)


def nearest_count(amount: Any) -> tuple[Any, Any]:
    """The nearest whole number, and whether the amount is one within rounding."""
    nearest = amount.round()
    slack = 1e-9 + (1e-12 if amount.dtype == np.float64 else 1e-6) * abs(nearest)
    return nearest, (abs(amount - nearest) <= np.float32(1e-6) + slack) & (nearest >= 0)


def as_counts(name: str, amounts: Any, dtype: Any = np.int64) -> tuple[Any, Array | bool]:
    """Amounts as integers, and whether they were valid. Integers never pass through a float."""
    traced = checks.is_traced(amounts)
    array = jnp.asarray(amounts) if traced else np.asarray(amounts)
    most = np.iinfo(dtype).max
    hint = "" if most > 2**32 else "; float64 allows more"
    if array.dtype.kind in "iu":
        valid = checks.require(name, array, "at least 0", lambda n: n >= 0)
    else:
        checks.as_real(name, array, ndim=None)
        valid = checks.non_negative(name, array + 1e-6)
        valid &= checks.require(name, array, "a whole number", lambda x: nearest_count(x)[1])
        array = array.round()
    valid &= checks.require(name, array, f"below {most:.3g}{hint}", lambda n: n < float(most))
    return array.astype(dtype), valid
