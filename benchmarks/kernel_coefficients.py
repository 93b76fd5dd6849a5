"""Fits the polynomials of the kernel's functions, and writes them to `coefficients.py`.

    pip install mpmath && python benchmarks/kernel_coefficients.py

Each fit is by weighted least squares on Chebyshev's nodes, which is close to minimax. It takes the
fewest terms whose weighted error is within a tolerance, which is given in units of ε.
"""

import textwrap
from pathlib import Path

import mpmath as mp
import numpy as np

mp.mp.dps = 70
TARGET = Path(__file__).parents[1] / "conicjax/kernel/functions/coefficients.py"
EPSILON = {32: 2.0**-23, 64: 2.0**-52}
NODES = 100


def fit(function, low, high, weight, tolerance):
    """The coefficients, from the constant up, by polynomials that are orthogonal on the nodes."""
    angles = [mp.pi * (i + 0.5) / NODES for i in range(NODES)]
    x = np.array([(low + high) / mp.mpf(2) + (high - low) * mp.cos(a) / 2 for a in angles])
    y = np.array([function(point) for point in x])
    w = np.array([weight(point) for point in x]) if weight else 1 / y
    residual, total, basis = w * y, np.zeros(NODES, object), []
    values, powers = w, np.array([mp.mpf(1)] + [0] * (NODES - 1))
    while max(abs(residual)) > tolerance:
        for earlier_values, earlier_powers in basis[-2:]:
            overlap = values @ earlier_values
            values, powers = values - earlier_values * overlap, powers - earlier_powers * overlap
        norm = mp.sqrt(values @ values)
        values, powers = values / norm, powers / norm
        basis.append((values, powers))
        share = residual @ values
        residual, total = residual - values * share, total + powers * share
        values, powers = values * x, np.roll(powers, 1)
    return total[: len(basis)]


def odd(function, terms=1):
    """P in f(x) = (Taylor's first `terms` terms) + x^(2·terms + 1)·P(x²)."""
    known = mp.taylor(function, 0, 2 * terms - 1)[::-1]

    def rest(z):
        x = mp.sqrt(z)
        return (function(x) - mp.polyval(known, x)) / x ** (2 * terms + 1)

    return rest


def series(bits):
    """For each name: the function, its interval, the weight of an error, and the tolerance.

    With no weight the error is relative.
    """
    r, s, quarter = 0.3467, 0.1716, (mp.pi / 4 + 0.01 * (bits == 32) + 1e-4) ** 2

    def exp(r):
        return (mp.expm1(r) - r) / r**2

    def log(f):
        return (mp.log1p(f) - f) / f**2

    def artanh(s):
        return 2 * mp.atanh(s)

    def cos(z):
        return (mp.cos(mp.sqrt(z)) - 1) / z

    table = {
        "exp": (exp, -r, r, lambda r: r * r / mp.exp(r), 0.1),
        "expm1": (exp, -r, r, lambda r: r, 0.1),
        "exp2": (lambda r: (2**r - 1) / r, -0.5, 0.5, None, 0.2),
        "tanh": (odd(mp.tanh), 0, r * r / 4, lambda z: z, 0.2),
        "log": (odd(artanh), 0, s * s, lambda z: z / 2, 0.1),
        "log_of_pow": (odd(artanh, 2), 0, s * s, lambda z: z * z / 2, 0.0005),
        "sin": (odd(mp.sin), 0, quarter, lambda z: z, 0.1),
        "asin": (odd(mp.asin), 0, 0.25, lambda z: z, 0.1),
        "atan": (odd(mp.atan), 0, 1, lambda z: z, 0.2),
        "cos": (cos, 0, quarter, lambda z: z, 0.1),
    }
    if bits == 32:
        table["log"] = (log, -0.293, 0.4143, lambda f: f, 0.35)
    return table | error_functions(bits) | (gamma_and_bessel() if bits == 64 else {})


def error_functions(bits):
    saturation, underflow = (4, 9.3) if bits == 32 else (6, 26.7)

    def scaled_erfc(t):
        a = 3 * (1 + t) / (1 - t)
        return mp.erfc(a) * mp.exp(a * a) * (a + 0.5)

    def inverse(w):
        x = mp.sqrt(-mp.expm1(-w))
        return mp.erfinv(x) / x

    def erf_weight(t):
        return mp.erfc(1 + t) + 10 * EPSILON[bits]

    return {
        "erf": (lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z) - 1, 0, 1, lambda z: 1, 0.2),
        "log_erfc": (lambda t: mp.log(mp.erfc(1 + t)), 0, saturation - 1, erf_weight, 0.15),
        "erfc": (scaled_erfc, -0.72, (underflow - 3) / (underflow + 3), None, 0.3),
        "erf_inv": (lambda t: inverse(t + 2), -2, 3, None, 0.3),
        "erf_inv_tail": (lambda t: inverse((t + 3.5) ** 2), -1.27, saturation - 3.49, None, 0.3),
    }


def gamma_and_bessel():
    """These are computed in float64 for both dtypes."""
    root = mp.findroot(mp.digamma, 1.5)

    def stirling(x):
        return (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2) * x

    def digamma(x):
        return (mp.digamma(x) - mp.log(x) + 0.5 / x) * x * x

    def trigamma(x):
        return (mp.psi(1, x) - 1 / x - 0.5 / x**2) * x**3

    def far(function, start):
        return (lambda z: function(1 / mp.sqrt(z)), 0, start**-2, lambda z: mp.sqrt(z), 0.2)

    def bessel(n):
        def large(t):
            a = 24 / (1 + t)
            return mp.besseli(n, a) * mp.exp(-a) * mp.sqrt(a)

        def small(z):
            return (mp.besseli(n, mp.sqrt(z)) / mp.sqrt(z) ** n - 0.5**n) / z

        return {f"i{n}": (small, 0, 144, None, 0.2), f"i{n}_far": (large, -1, 1, None, 0.2)}

    return {
        "lgamma": (lambda t: mp.loggamma(2 + t) / t, -0.5, 0.5, None, 0.3),
        "lgamma_far": far(stirling, 4.5),
        "digamma": (lambda t: mp.digamma(1.5 + t) / (1.5 + t - root), -0.5, 0.5, None, 0.3),
        "digamma_far": far(digamma, 5),
        "trigamma_far": far(trigamma, 5),
        **bessel(0),
        **bessel(1),
    }


def pieces(value, bits, count):
    """Floats that sum to `value`. Each is rounded down, so that all are positive."""
    for _ in range(count):
        unit = mp.mpf(2) ** mp.floor(mp.log(value, 2)) * EPSILON[bits]
        piece = mp.floor(value / unit) * unit
        value -= piece
        yield piece


def entry(name, numbers, indent):
    text = f"{name}({', '.join(repr(float(number)) for number in numbers)})"
    return textwrap.fill(text, 99, initial_indent=indent, subsequent_indent=indent + "    ")


def main():
    lines = [
        '"""Written by benchmarks/kernel_coefficients.py. The constant term comes first."""',
        "\n# fmt: off\nCOEFFICIENTS: dict[int, dict[str, tuple[float, ...]]] = {",
    ]
    for bits, epsilon in EPSILON.items():
        found = {
            name: fit(*problem, tolerance * epsilon)
            for name, (*problem, tolerance) in series(bits).items()
        }
        found["half_pi"] = list(pieces(mp.pi / 2, bits, 3))
        if bits == 64:
            found["digamma_root"] = list(pieces(mp.findroot(mp.digamma, 1.5), bits, 2))
            found["bernoulli"] = [mp.bernoulli(2 * j) / mp.factorial(2 * j) for j in range(1, 13)]
        print(bits, {name: len(numbers) for name, numbers in found.items()})
        lines.append(f"    {bits}: {{")
        lines += [entry(f'"{name}": ', found[name], " " * 8) + "," for name in found]
        lines.append("    },")
    with mp.workprec(1400):
        digits = [int(2 / mp.pi * 2 ** (48 * j)) % 2**48 for j in range(1, 27)]
    lines += ["}", "# The digits of 2/π in base 2⁴⁸.", entry("TWO_OVER_PI = ", digits, "")]
    TARGET.write_text("\n".join([*lines, "# fmt: on\n"]))


if __name__ == "__main__":
    main()
