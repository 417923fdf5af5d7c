"""The standard normal quantile in float64, by Wichura's algorithm AS 241 (1988).

XLA's float64 logarithm, and so its `erf_inv`, calls the C library number by number on the CPU. This
version vectorises, and is accurate to about 1e-15.
"""

import functools

import jax
import jax.numpy as jnp

# Numerator and denominator, highest power first, for the centre, the tails and the far tails.
# fmt: off
_RATIONALS = (
    (
        (
            2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
            13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665,
        ),
        (
            5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
            5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0,
        ),
    ),
    (
        (
            0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
            3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835,
        ),
        (
            1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
            0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0,
        ),
    ),
    (
        (
            2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
            0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103,
        ),
        (
            2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
            0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0,
        ),
    ),
)
# fmt: on


def _log(x: jax.Array) -> jax.Array:
    """The float32 logarithm, corrected to float64 by the series of log(1 + error)."""
    rough = jnp.log(x.astype(jnp.float32)).astype(x.dtype)
    error = x * jnp.exp(-rough) - 1
    return rough + error * (1 - error / 2)


def _horner(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    return functools.reduce(
        lambda total, next: total * x + next, coefficients[2:], coefficients[0] * x + coefficients[1]
    )


@jax.jit
def normal_quantile(uniforms: jax.Array) -> jax.Array:
    """Φ⁻¹(u), for u between 1e-30 and 1, exclusive."""
    centred, depth = uniforms - 0.5, jnp.sqrt(-_log(jnp.minimum(uniforms, 1 - uniforms)))
    central, arguments = abs(centred) <= 0.425, (0.180625 - centred**2, depth - 1.6, depth - 5)

    def polynomial(part: int) -> jax.Array:
        centre, tail, far = (_horner(pair[part], x) for pair, x in zip(_RATIONALS, arguments, strict=True))
        return jnp.where(central, centre, jnp.where(depth <= 5, tail, far))

    return jnp.where(central, centred, jnp.sign(centred)) * polynomial(0) / polynomial(1)
