"""A burst's cells times the conjugate of what they sent. With the energy that was sent, that is all that a fit needs.

`products` is always (3, n_carriers, n_times) float32: the real parts, the imaginary parts and the energies. Loops along
the time of one carrier then compile to vector instructions.
"""

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import kernel
from testbed.receiver.phasor import phasor_of_cycles


@kernel
def products_of(received: Complex, sent: Complex, unit: float) -> Real:
    """Of `received / unit` and `sent`, both (n_times, n_carriers) complex64. The unit keeps float32 in range."""
    n_times, n_carriers = received.shape
    products, per_unit = np.empty((3, n_carriers, n_times), np.float32), np.float32(1 / unit)
    for carrier in range(n_carriers):
        for n in range(n_times):
            value, known = received[n, carrier], sent[n, carrier]
            products[0, carrier, n] = (value.real * known.real + value.imag * known.imag) * per_unit
            products[1, carrier, n] = (value.imag * known.real - value.real * known.imag) * per_unit
            products[2, carrier, n] = known.real * known.real + known.imag * known.imag
    return products


@kernel
def derotated(products: Real, rates: Real, course: Real) -> Real:
    """The products without the phase `rates[carrier] * course[n]`."""
    result, cycles = np.empty(products.shape, np.float32), np.empty(len(course), np.float32)
    for n in range(len(course)):
        cycles[n] = course[n] * (-0.5 / np.pi)
    for carrier, rate in enumerate(rates):
        for n in range(len(course)):
            real, imag = products[0, carrier, n], products[1, carrier, n]
            back = phasor_of_cycles(np.float32(rate) * cycles[n])
            result[0, carrier, n] = real * back.real - imag * back.imag
            result[1, carrier, n] = real * back.imag + imag * back.real
            result[2, carrier, n] = products[2, carrier, n]
    return result
