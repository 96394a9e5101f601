"""The two spaces of `jax_env`, for programs that do not use JaxMARL's own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Discrete:
    """The whole numbers below `n`."""

    n: int
    shape = ()
    dtype = jnp.int32

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw a member of the space, uniformly."""
        return jax.random.randint(key, (), 0, self.n, self.dtype)

    def contains(self, value: Any) -> Any:
        """Whether `value` is in the range."""
        return (value >= 0) & (value < self.n)


@dataclasses.dataclass(frozen=True)
class Box:
    """The arrays with entries from `low` to `high`."""

    low: float
    high: float
    shape: tuple[int, ...]
    dtype = jnp.float32

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw a member of the space, uniformly."""
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: Any) -> Any:
        """Whether every entry of `value` is in the range."""
        return jnp.all((value >= self.low) & (value <= self.high))
