"""One monatomic gas, from a species file and a file of VSS parameters."""

import os

from kacjax.dsmc.gas import Gas, check_gas
from kacjax.io.sparta.rows import Row, read_rows, reading

MAX_BYTES = 1_000_000
_ATOMIC_MASS = 1.66053907e-27
_MASS_MISMATCH = 0.1
_SPECIES_COLUMNS = (
    "molecular weight",
    "mass",
    "rotational degrees of freedom",
    "inverse rotational relaxation number",
    "vibrational degrees of freedom",
    "inverse vibrational relaxation number",
    "vibrational temperature",
    "species weight",
    "charge",
)
_VSS_COLUMNS = ("diameter", "omega", "reference_temperature", "alpha")
_RELAXATION_COLUMNS = 4
_MOST_LISTED = 20


def read_sparta_gas(
    species: str | os.PathLike[str], vss: str | os.PathLike[str], name: str | None = None
) -> Gas:
    """A monatomic gas in SI units, from the files of SPARTA's ``species`` and ``collide vss``.

    A species that rotates, vibrates or has a charge is refused. Each file may be up to 1 MB.

    Args:
        species: The file that gives the mass.
        vss: The file that gives the diameter, omega, the reference temperature and alpha.
        name: The species, such as ``"Ar"``. It may be left out if the species file has only one.
    """
    with reading("species", species) as path:
        row = _species_row(list(read_rows(path, MAX_BYTES)), name)
        mass = _mass(row)
    with reading("vss", vss) as path:
        return _gas(list(read_rows(path, MAX_BYTES)), row.words[0], mass)


def _species_row(rows: list[Row], name: str | None) -> Row:
    for row in rows:
        if len(row.words) != 1 + len(_SPECIES_COLUMNS):
            raise row.error(
                f"a species needs a name and {len(_SPECIES_COLUMNS)} numbers, with spaces between, "
                f"and a comment starts with #; got {row.text}"
            )
    if name is None and len({row.words[0] for row in rows}) > 1:
        raise ValueError(f"it has several species, so give the name of one: {_listed(rows)}")
    if not rows:
        raise ValueError("it has no species")
    name = rows[0].words[0] if name is None else name
    return _only([row for row in rows if row.words[0] == name], name, rows)


def _mass(row: Row) -> float:
    name = row.words[0]
    given = {what: row.number(n, f"the {what}") for n, what in enumerate(_SPECIES_COLUMNS, 1)}
    for what in ("rotational degrees of freedom", "vibrational degrees of freedom"):
        if given[what]:
            raise row.error(f"{name} has {given[what]:g} {what}, and only a monatomic gas is read")
    if given["charge"]:
        raise row.error(f"{name} has a charge, and only a neutral gas is read")
    mass, expected = given["mass"], given["molecular weight"] * _ATOMIC_MASS
    if not abs(mass - expected) < _MASS_MISMATCH * expected:
        raise row.error(
            f"the mass of {name} is {mass:g}, but its molecular weight gives {expected:.3g} kg; "
            "the file must be in SI units"
        )
    return mass


def _gas(rows: list[Row], name: str, mass: float) -> Gas:
    for row in rows:
        if len(row.words) <= len(_VSS_COLUMNS):
            raise row.error(
                "a species needs a name, a diameter, omega, a reference temperature and alpha, "
                f"with spaces between, and a comment starts with #; got {row.text}"
            )
    # A line for a pair has a second name, which may be the same one.
    own = [r for r in rows if r.words[0] == name and not _is_name(r.words[1])]
    own += [Row(r.line, r.words[1:]) for r in rows if r.words[:2] == [name, name]]
    row = _only(own, name, rows)
    numbers = [row.number(n, f"value {n} of {name}") for n in range(1, len(row.words))]
    if len(numbers) not in (len(_VSS_COLUMNS), len(_VSS_COLUMNS) + _RELAXATION_COLUMNS):
        raise row.error(f"{name} needs 4 numbers, or 8 with relaxation; got {len(numbers)}")
    given = dict(zip(_VSS_COLUMNS, numbers, strict=False))
    gas = Gas(mass, **given)
    try:
        if gas.diameter <= 0:
            raise ValueError(f"diameter must be positive, got {gas.diameter:g}")
        check_gas(gas)
    except ValueError as error:
        raise row.error(str(error)) from error
    return gas._replace(alpha=None) if gas.alpha == 1 else gas


def _is_name(word: str) -> bool:
    return word[0].isalpha() and word.lower() not in ("nan", "inf")


def _only(own: list[Row], name: str, rows: list[Row]) -> Row:
    if not own:
        raise ValueError(f"it has no line for {name!r:.40} alone; it has {_listed(rows) or 'none'}")
    for other in own[1:]:
        if other.words != own[0].words:
            raise other.error(f"{name} is also on line {own[0].line}, with other values")
    return own[0]


def _listed(rows: list[Row]) -> str:
    names = list(dict.fromkeys(row.words[0][:20] for row in rows))
    return ", ".join(names[:_MOST_LISTED]) + " and more" * (len(names) > _MOST_LISTED)
