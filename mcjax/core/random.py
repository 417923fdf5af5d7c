"""Random streams: Threefry-2x32-20 (Salmon et al. 2011), written out so that XLA can fuse it.

Keys are ordinary JAX keys, and `fold_in` and `split` agree with `jax.random` bit for bit. The
difference is speed: JAX runs the rounds as a loop on the CPU, which costs more than a cheap MCMC step.
As with `jax.random`, use each key once.
"""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.normal_quantile import normal_quantile
from mcjax.core.pytree import namespace

Key = jax.Array
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key0: Any, key1: Any, word0: Any, word1: Any) -> tuple[Any, Any]:
    """The block cipher, on uint32 NumPy or JAX arrays that broadcast together."""
    if namespace(key0, key1, word0, word1) is np:
        with np.errstate(over="ignore"):
            return _rounds(key0, key1, word0, word1)
    return _traced_rounds(*jnp.broadcast_arrays(key0, key1, word0, word1))


def _rounds(key0: Any, key1: Any, word0: Any, word1: Any) -> tuple[Any, Any]:
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    word0, word1 = word0 + key0, word1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            word0 = word0 + word1
            word1 = ((word1 << np.uint32(bits)) | (word1 >> np.uint32(32 - bits))) ^ word0
        word0 = word0 + schedule[group % 3]
        word1 = word1 + schedule[(group + 1) % 3] + np.uint32(group)
    return word0, word1


_traced_rounds = jax.jit(_rounds)  # traced once per shape, however many kernels use it


def key_words(key: Any) -> Any:
    """The two uint32 words of a typed key, an old-style `PRNGKey` or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array([(int(key) >> 32 if int(key) >= 0 else 0) % 2**32, int(key) % 2**32], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape:
                raise ValueError(f"key must be a single key, but has shape {key.shape}. Pass one of them.")
            if str(jax.random.key_impl(key)) != "threefry2x32":
                return jax.random.bits(key, (2,), jnp.uint32)
            return jax.random.key_data(key)
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            if isinstance(key, jax.core.Tracer):
                return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
            return key_words(int(key))
    raise TypeError(
        f"key must be jax.random.key(seed), a PRNGKey or an integer seed, but is {key!r}. "
        "Check the argument order."
    )


def as_key(key: Any) -> Key:
    """A typed Threefry key, from any form that `key_words` accepts."""
    return jax.random.wrap_key_data(jnp.asarray(key_words(key)), impl="threefry2x32")


def fold_words(words: Any, data: Any) -> Any:
    """`fold_in` on raw words (last axis of length 2), for NumPy or JAX arrays that broadcast."""
    xp = namespace(words, data)
    counter = xp.asarray(data).astype(np.uint32)
    return xp.stack(threefry(words[..., 0], words[..., 1], np.uint32(0), counter), axis=-1)


def fold_in(key: Any, data: Any) -> Key:
    """The key of stream number `data` (below 2**32)."""
    return as_key(fold_words(key_words(key), data))


def split(key: Any, num: int = 2) -> Key:
    """An array of `num` independent keys."""
    words = fold_words(jnp.asarray(key_words(key)), jnp.arange(num, dtype=jnp.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _unit(high: Any, low: Any, dtype: Any) -> Any:
    """Midpoints of an even grid on (0, 1), so never 0 or 1."""
    if np.dtype(dtype) == np.float64:
        steps = (high >> 6).astype(np.int32).astype(dtype) * 2.0**26 + (low >> 6).astype(np.int32).astype(
            dtype
        )
        return (steps + 0.5) * 2.0**-52
    return ((high >> 9).astype(np.int32).astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-23)


def host_uniform(words: np.ndarray, count: int) -> np.ndarray:
    """`count` float64 uniforms for each key in `words`, computed by NumPy."""
    counter = np.arange(count, dtype=np.uint32)
    return _unit(*threefry(words[..., :1], words[..., 1:], np.uint32(0), counter), np.float64)


def _uniforms(key: Any, count: int, dtype: Any) -> jax.Array:
    words = key_words(key)
    return _unit(*threefry(words[0], words[1], np.uint32(0), jnp.arange(count, dtype=jnp.uint32)), dtype)


def _to_normal(uniforms: jax.Array) -> jax.Array:
    if uniforms.dtype == np.float64:
        return normal_quantile(jnp.asarray(uniforms))
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def uniform(key: Any, shape: tuple[int, ...] = (), dtype: Any = float) -> jax.Array:
    """Uniform on the open interval (0, 1)."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return _uniforms(key, math.prod(shape), dtype).reshape(shape).astype(dtype)


def normal(key: Any, shape: tuple[int, ...] = (), dtype: Any = float) -> jax.Array:
    """Standard normal."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return _to_normal(_uniforms(key, math.prod(shape), dtype)).reshape(shape).astype(dtype)


def normal_and_uniform(key: Any, like: jax.Array, num_uniform: int = 1) -> tuple[jax.Array, jax.Array]:
    """All that a Metropolis step needs from one key: normals like the vector `like`, and some uniforms."""
    uniforms = _uniforms(key, num_uniform + like.size, like.dtype)
    return _to_normal(uniforms[num_uniform:]).astype(like.dtype), uniforms[:num_uniform]
