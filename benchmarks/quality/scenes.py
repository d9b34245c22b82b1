"""The problems on which `reconstruct` meets its peers: Gaussian sensing, CT, and a raw scan."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from torchsparse_hb.operators import Coils, KSpace, Operator

from .pictures import centred_mask, shrunk


class Scene(NamedTuple):
    truth: np.ndarray
    A: Operator | np.ndarray | scipy.sparse.csr_array
    y: np.ndarray


def gaussian(image: np.ndarray, share: float, side: int = 128) -> Scene:
    """From 0 to 255, without noise."""
    truth = shrunk(image, side)
    truth = truth * (255 / truth.max())
    m = round(share * truth.size)
    A = np.random.default_rng(0).standard_normal((m, truth.size), np.float32) / np.float32(m**0.5)
    return Scene(truth, A, A @ truth.ravel())


def projections(side: int, views: int) -> scipy.sparse.csr_array:
    """Parallel beams, in which each pixel feeds the two nearest detectors."""
    rows, columns = (grid.ravel() - (side - 1) / 2 for grid in np.indices((side, side)))
    angles, detectors = np.arange(views)[:, None] * np.pi / views, int(side * 2**0.5) + 3
    place = rows * np.sin(angles) + columns * np.cos(angles) + (detectors - 1) / 2
    below = place.astype(int)
    rays = (below + detectors * np.arange(views)[:, None]).ravel()
    shares, pixels = (place - below).ravel(), np.tile(np.arange(side * side), 2 * views)
    matrix = scipy.sparse.csr_array((np.r_[1 - shares, shares], (np.r_[rays, rays + 1], pixels)))
    return matrix[np.diff(matrix.indptr) > 0].astype(np.float32)


def tomography(image: np.ndarray, views: int, decibels: float, side: int = 128) -> Scene:
    truth, A = shrunk(image, side), projections(side, views)
    truth = (truth - truth.min()) / np.ptp(truth)
    y = A @ truth.ravel()
    noise = np.random.default_rng(0).normal(0, y.std() * 10 ** (-decibels / 20), len(y))
    return Scene(truth, A, y + noise.astype(np.float32))


def masks(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Each keeps the centre, from which the coils' maps come."""
    rng, found = np.random.default_rng(0), {}
    for factor in (4, 6, 8):
        found[f"random, 1/{factor}"] = centred_mask(shape, 1 / factor, rng)
    found["random lines, 1/3"] = np.tile(centred_mask(shape[1:], 1 / 3, rng), (shape[0], 1))
    found["every third line"] = np.tile(np.arange(shape[1]) % 3 == 0, (shape[0], 1))
    found["even, 1/4"] = rng.random(shape) < 1 / 4
    for name, mask in found.items():
        rows, columns = (slice(side // 2 - 12, side // 2 + 12) for side in shape)
        mask[slice(None) if "line" in name else rows, columns] = True
    return found


def undersampled(kspace: np.ndarray, maps: np.ndarray, mask: np.ndarray) -> Scene:
    """The truth is the maps' combination of the whole scan, noise and all."""
    if not (kspace.any((0, 1)).all() and kspace.any((0, 2)).all()):
        raise ValueError("the scan has lines missing, so it cannot serve as the truth")
    whole = Coils(maps, KSpace(np.ones_like(mask)))
    truth = whole.adjoint(torch.from_numpy(kspace).flatten()).numpy().reshape(mask.shape)
    return Scene(truth, Coils(maps, KSpace(mask)), kspace * mask)
