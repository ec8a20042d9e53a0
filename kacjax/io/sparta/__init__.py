"""Reading the data files of SPARTA. docs/flows.md says what is read, and what is refused."""

from kacjax.io.sparta.gases import read_sparta_gas
from kacjax.io.sparta.surfaces import read_sparta_surface

__all__ = ["read_sparta_gas", "read_sparta_surface"]
