"""Triton's interpreter, made quicker, and strict about what only a real GPU would show.

It runs a program as one thread, so a race leaves no trace in the answer. Here any place that is
written may not be touched again between the same two barriers, nor ever by another program.
"""

import contextlib
import dataclasses
import functools
import importlib.util
import os

import numpy as np
import torch

HAS_TRITON = importlib.util.find_spec("triton") is not None


class Memory:
    """The addresses that one launch touches."""

    def __init__(self, tensors):
        self.starts = np.array(sorted(t.data_ptr() for t in tensors), np.uint64)
        ends = {t.data_ptr(): t.data_ptr() + t.nbytes for t in tensors}
        self.ends = np.array([ends[int(start)] for start in self.starts], np.uint64)
        self.reads, self.writes = [], []  # since the last barrier
        self.touched, self.written = [], []  # by each program

    def note(self, accesses, pointers, mask):
        accesses.append(pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)])

    def barrier(self):
        if self.writes:
            writes = np.concatenate(self.writes)
            assert len(np.unique(writes)) == len(writes), "a race: two stores to one place"
            assert not any(np.isin(writes, read).any() for read in self.reads), (
                "a race: a load and a store of one place, with no barrier between them"
            )
        if self.touched:
            self.touched[-1] += self.reads + self.writes
            self.written[-1] += self.writes
        self.reads, self.writes = [], []

    def next_program(self):
        self.barrier()
        self.touched.append([np.zeros(0, np.uint64)])
        self.written.append([np.zeros(0, np.uint64)])

    def finish(self):
        self.barrier()
        touched = np.concatenate([np.unique(np.concatenate(own)) for own in self.touched])
        written = np.concatenate([places for own in self.written for places in own])
        owner = np.searchsorted(self.starts, touched, "right") - 1
        assert ((owner >= 0) & (touched < self.ends[owner])).all(), "a place outside the tensors"
        places, programs = np.unique(touched, return_counts=True)
        assert not np.isin(places[programs > 1], written).any(), "a race between two programs"


@functools.cache
def switch_on():
    """Before anything else imports Triton."""
    if not HAS_TRITON:
        return
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    builder, launch = interpreter.interpreter_builder, interpreter.GridExecutor.__call__
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)

    def strict_launch(executor, *arguments, **named):
        tensors = [a for a in arguments if isinstance(a, torch.Tensor)]
        current = torch.device("cuda", torch.cuda.current_device()) if tensors[0].is_cuda else None
        assert all(t.device == (current or torch.device("cpu")) for t in tensors), "wrong device"
        assert all(t.is_contiguous() for t in tensors), "a program sees no strides"
        with _watching(interpreter, Memory(tensors)):
            launch(executor, *(getattr(a, "host", a) for a in arguments), **named)

    interpreter.GridExecutor.__call__ = strict_launch
    # The tensors are the host's own, so the copies there and back would only count as operations.
    interpreter.GridExecutor._init_args_hst = lambda _, arguments, named: (arguments, named)
    interpreter.GridExecutor._restore_args_dev = lambda *_: None


@contextlib.contextmanager
def _watching(interpreter, memory):
    builder, patch_language = interpreter.interpreter_builder, interpreter._patch_lang
    load, store, begin = (
        builder.create_masked_load,
        builder.create_masked_store,
        builder.set_grid_idx,
    )
    patched = {}

    def watched_load(pointers, mask, *rest):
        memory.note(memory.reads, pointers, mask)
        return load(pointers, mask, *rest)

    def watched_store(pointers, values, mask, *rest):
        memory.note(memory.writes, pointers, mask)
        return store(pointers, values, mask, *rest)

    def watched_begin(*place):
        memory.next_program()
        begin(*place)

    def patch_once(function):  # and not for each call of a helper, which takes 40% of the time
        if (module := function.__module__.startswith("triton.")) not in patched:
            patched[module] = patch_language(function)
        return patched[module]

    hooks = {
        "create_masked_load": watched_load,
        "create_masked_store": watched_store,
        "create_barrier": memory.barrier,
        "set_grid_idx": watched_begin,
    }
    vars(builder).update(hooks)
    interpreter._patch_lang = patch_once
    try:
        yield
    finally:
        interpreter._patch_lang = patch_language
        for name in hooks:
            delattr(builder, name)
    memory.finish()
