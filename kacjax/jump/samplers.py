"""Dynamic samplers by name."""

from typing import Any

from kacjax.sampling import DynamicSampler, ReducedRejection, Rejection, SumTree, WideTree

SAMPLERS: dict[str, DynamicSampler] = {
    "rejection": Rejection(),
    "reduced-rejection": ReducedRejection(),
    "tree": SumTree(),
    "wide-tree": WideTree(),
}


def as_sampler(sampler: Any, other_names: tuple[str, ...] = ()) -> DynamicSampler:
    """A sampler, given itself or its name."""
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]
    if isinstance(sampler, DynamicSampler) and not isinstance(sampler, type):
        return sampler
    names = ", ".join((*other_names, *SAMPLERS))
    raise ValueError(f"sampler must be one of {names}, or a DynamicSampler; got {sampler!r}")
