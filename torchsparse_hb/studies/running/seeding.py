"""The global generators that a user's solver may draw from, so that its trials can be repeated."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch

from ..design.problems import Design
from ..design.trials import Job


@contextlib.contextmanager
def own_random_numbers(device: torch.device) -> Iterator[None]:
    """The caller's generators go on afterwards as if nothing had been drawn."""
    generators = _of_torch(device)
    of_python, of_numpy = random.getstate(), np.random.get_state()
    of_torch = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
        for generator, state in zip(generators, of_torch, strict=True):
            generator.set_state(state)


def seed_for(design: Design, job: Job, device: torch.device) -> None:
    sequence = np.random.SeedSequence(design.seed, spawn_key=(job.m, job.k, job.trial))
    seed = int(sequence.generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    for generator in _of_torch(device):
        generator.manual_seed(seed)


def _of_torch(device: torch.device) -> list[torch.Generator]:
    of_cards = torch.cuda.default_generators if device.type == "cuda" else ()
    own = [generator for generator in of_cards if device.index in (None, generator.device.index)]
    return [torch.default_generator, *own]
