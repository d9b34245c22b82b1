"""Dictionaries of the kinds that people bring, with signals whose right answer is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pywt.data
import scipy.special
from scipy.integrate import solve_ivp
from sklearn.preprocessing import PolynomialFeatures


class Family(NamedTuple):
    A: np.ndarray
    k: int
    gap: int  # the least distance between spikes

    def spikes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        n, k, gap = self.A.shape[1], self.k, self.gap
        places = np.sort(rng.random((count, n - k * gap)).argsort(1)[:, :k]) + gap * np.arange(k)
        x = np.zeros((count, n))
        sizes = rng.uniform(0.5, 1.5, places.shape) * rng.choice([-1, 1], places.shape)
        np.put_along_axis(x, places, sizes, 1)
        return x


def steering(sensors: int, degrees: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.pi * np.outer(np.arange(sensors), np.sin(np.radians(degrees))))


def coherent_families() -> dict[str, Family]:
    """Those on which `stepwise` and `recover` were tuned."""
    lag = np.subtract.outer(np.arange(150), np.arange(150)).astype(float)
    time = np.arange(48)[:, None]
    return {
        "steering vectors": Family(steering(16, np.linspace(-60, 60, 121)), 3, 15),
        "tones, 4x grid": Family(np.exp(2j * np.pi * time * np.arange(192) / 192), 5, 8),
        "cosines, 5x grid": Family(np.cos(np.pi * (time + 0.5) * np.arange(240) / 240), 4, 15),
        "Ricker pulses": Family((1 - lag**2 / 8) * np.exp(-(lag**2) / 16), 5, 12),
        "Gaussian blur": Family(np.exp(-(lag**2) / 16), 7, 10),
        "Gaussian blur, every third sample": Family(np.exp(-(lag[::3] ** 2) / 36), 5, 15),
        "Lorentzian lines": Family(1 / (1 + lag**2 / 25), 5, 12),
        "sinc pulses": Family(np.sinc(lag / 6), 6, 12),
        "Gabor pulses": Family(np.exp(-(lag**2) / 100) * np.cos(lag * 0.8), 4, 20),
        "chirps": Family(np.exp(-(lag**2) / 400) * np.cos(lag**2 / 80), 5, 12),
        "decays": Family(np.exp(-lag.clip(0) / 15) * (lag >= 0), 8, 6),
        "steps": Family(1.0 * (lag >= 0), 8, 6),
        "ramps": Family(lag.clip(0)[:, :140], 4, 15),
    }


def held_out_families() -> dict[str, Family]:
    """No constant was chosen on these."""
    lag, line = np.subtract.outer(np.arange(150), np.arange(150)), np.linspace(-1, 1, 80)
    ring = np.cos(np.subtract.outer(np.arange(20) / 20, np.arange(120) / 120) * 2 * np.pi)
    return {
        "triangles": Family((1 - abs(lag) / 9).clip(0), 5, 12),
        "boxcars": Family(1.0 * (abs(lag) < 8), 6, 8),
        "ringing decays": Family((np.exp(-lag / 25) * np.sin(lag.clip(0) / 2))[:, :140], 5, 12),
        "sigmoids": Family(np.tanh(lag / 4), 5, 15),
        "Airy rings": Family((scipy.special.j1(lag / 3 + 1e-9) / (lag / 3 + 1e-9)) ** 2, 5, 14),
        "circular array": Family(np.exp(9j * ring), 3, 15),
        "Chebyshev polynomials": Family(np.polynomial.chebyshev.chebvander(line, 99), 5, 4),
        "relaxation times": Family(np.exp(-np.outer(line + 1, np.geomspace(0.3, 60, 60))), 3, 12),
    }


Slope = Callable[[np.ndarray], list[np.ndarray]]
SYSTEMS: dict[str, tuple[Slope, list[float], float]] = {  # with a start, and how long to run
    "Lorenz": (
        lambda u: [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]],
        [-8, 8, 27],
        10,
    ),
    "Rossler": (
        lambda u: [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)],
        [3, 5, 0.1],
        40,
    ),
    "Van der Pol": (lambda u: [u[1], 2 * (1 - u[0] ** 2) * u[1] - u[0]], [0.2, 0], 25),
    "Duffing": (lambda u: [u[1], -0.2 * u[1] + u[0] - u[0] ** 3], [2, 1], 30),
    "Lotka-Volterra": (lambda u: [u[0] * (1 - u[1] / 2), u[1] * (u[0] / 4 - 0.75)], [8, 1], 25),
    "cubic spiral": (
        lambda u: [-0.1 * u[0] ** 3 + 2 * u[1] ** 3, -2 * u[0] ** 3 - 0.1 * u[1] ** 3],
        [2, 0],
        10,
    ),
}


class Dynamics(NamedTuple):
    library: np.ndarray
    slopes: np.ndarray  # one row for each equation
    differences: np.ndarray  # the same by central differences
    terms: np.ndarray  # the true supports


def dynamics(name: str, degree: int = 5, samples: int = 2000) -> Dynamics:
    slope, start, duration = SYSTEMS[name]
    times = np.linspace(0, duration, samples)
    states = solve_ivp(
        lambda _, u: slope(u), (0, duration), start, "DOP853", times, rtol=1e-11, atol=1e-11
    ).y
    features = PolynomialFeatures(degree)
    # Scattered points determine the true coefficients, which one trajectory may not.
    points = np.random.default_rng(0).normal(size=(len(start), 500))
    exact = np.linalg.lstsq(features.fit_transform(points.T), np.array(slope(points)).T, rcond=None)
    differences = np.gradient(states, times, axis=1, edge_order=2)
    library = features.transform(states.T)
    return Dynamics(library, np.array(slope(states)), differences, np.abs(exact[0].T) > 1e-8)


def patches(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A 64 x 256 cosine dictionary, and 8 x 8 patches of a photograph less their means."""
    tiles = pywt.data.camera().reshape(64, 8, 64, 8).swapaxes(1, 2).reshape(-1, 64).astype(float)
    waves = np.cos(np.pi * np.outer(np.arange(8), np.arange(16)) / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= np.linalg.norm(waves, axis=0)
    chosen = rng.permutation(tiles)[:count]
    return np.kron(waves, waves), chosen - chosen.mean(1, keepdims=True)
