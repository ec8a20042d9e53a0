"""Numbers with errors, as text."""

import math
from typing import Any

import jax
import numpy as np

_MOST_SHOWN = 6


def rounded(value: float, error: float) -> str:
    """The value to the second digit of its error, or to five digits if it has none."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.5g}"
    place = math.floor(math.log10(error)) - 1
    if -9 <= place <= 6:
        return f"{round(value, -place):.{max(0, -place)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - place
    return f"{value:.{min(digits, 15)}e}"


def named_outputs(outputs: Any) -> dict[str, Any]:
    """A pytree's leaves by name: ``a.b`` if nested, and ``value`` for a lone array."""
    leaves = jax.tree.leaves_with_path(outputs)
    named = {jax.tree_util.keystr(p, simple=True, separator=".") or "value": x for p, x in leaves}
    if len(named) < len(leaves):
        raise ValueError(f"two outputs of fn have the same name, among {', '.join(named)}")
    return named


def lines_of(mean: Any, stderr: Any) -> list[str]:
    """A line for each number, leaving out the middle of a long array."""
    rows = []
    for (name, x), errors in zip(named_outputs(mean).items(), jax.tree.leaves(stderr), strict=True):
        size, half = np.size(x), _MOST_SHOWN // 2
        for n in range(size) if size <= _MOST_SHOWN else (*range(half), *range(size - half, size)):
            if size > _MOST_SHOWN and n == size - half:
                rows.append(("...", ""))
            index = [int(i) for i in np.unravel_index(n, np.shape(x))]
            value, error = float(np.ravel(x)[n]), float(np.ravel(errors)[n])
            text = f"{rounded(value, error)} ± {rounded(error, error)}"
            rows.append((f"{name}{index or ''}", text))
    width = max((len(name) for name, _ in rows), default=0)
    return [f"  {name:{width}}  {text}".rstrip() for name, text in rows]
