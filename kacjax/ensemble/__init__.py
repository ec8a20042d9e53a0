"""The driver: it turns any function of a key into an ensemble of replicas."""

from kacjax.ensemble.devices import use_all_cores
from kacjax.ensemble.estimate import estimate
from kacjax.ensemble.failures import ReplicaError, ReplicaWarning
from kacjax.ensemble.replicate import replicate
from kacjax.ensemble.summary import Estimate

__all__ = ["Estimate", "ReplicaError", "ReplicaWarning", "estimate", "replicate", "use_all_cores"]
