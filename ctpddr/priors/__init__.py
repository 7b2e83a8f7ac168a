"""Priors. A new one is a subclass of `base.Prior` in a file of its own."""

from ctpddr.errors import InputError
from ctpddr.priors.base import Prior
from ctpddr.priors.tv import TotalVariation

BY_NAME: dict[str, Prior] = {prior.name: prior for prior in (TotalVariation(),)}


def as_prior(prior: object) -> Prior:
    """The prior that the option `prior` names or holds."""
    found = BY_NAME.get(prior) if isinstance(prior, str) else prior
    if not isinstance(found, Prior):
        raise InputError(f"prior is {prior!r}; choose from {', '.join(BY_NAME)}")
    return found
