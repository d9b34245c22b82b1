"""The memory of the PTX interpreter, which raises on races and on accesses out of bounds.

A race is found from who touched a place, and not from a wrong answer, so it is found whichever
order a GPU would have run the threads in.
"""

import numpy as np

NOBODY = -1
SEVERAL = -2


class RaceError(Exception):
    pass


class AddressError(Exception):
    pass


class History:
    """Who has loaded and who has stored each place of a buffer: either threads or programs."""

    def __init__(self, size, description):
        self.description = description
        self.loaded_by = np.full(size, NOBODY, np.int32)
        self.stored_by = np.full(size, NOBODY, np.int32)
        self.touched = []

    def note_load(self, places, who):
        if is_someone_else(self.stored_by[places], who).any():
            raise RaceError(f"a load after a store, {self.description}")
        self.record(self.loaded_by, places, who)

    def note_store(self, places, who, is_different=True):
        if is_someone_else(self.loaded_by[places], who).any():
            raise RaceError(f"a store after a load, {self.description}")
        self.record(self.stored_by, places, who)
        if ((self.stored_by[places] == SEVERAL) & is_different).any():
            raise RaceError(f"two stores to one place, {self.description}")

    def record(self, owners, places, who):
        had_other_owner = is_someone_else(owners[places], who)
        owners[places] = who
        # Where threads share a place within this one access, NumPy has kept only one of them.
        was_overwritten = owners[places] != who
        owners[places[had_other_owner | was_overwritten]] = SEVERAL
        self.touched.append(places)

    def clear(self):
        for places in self.touched:
            self.loaded_by[places] = NOBODY
            self.stored_by[places] = NOBODY
        self.touched = []


def is_someone_else(owners, who):
    return (owners != NOBODY) & (owners != who)


class Buffer:
    """A tensor in global memory, or the shared memory of one program.

    `data` is a flat array of unsigned integers, and each of its entries is one place.
    """

    def __init__(self, name, data):
        self.name = name
        self.data = data
        self.by_threads = History(len(data), f"by different threads with no barrier, in {name}")
        self.by_programs = History(len(data), f"by different programs, in {name}")

    def load(self, offsets, size, threads, program):
        """Return `size` bytes for each thread, as one row each."""
        places = self.places(offsets, size)
        self.by_threads.note_load(places, threads[:, None])
        self.by_programs.note_load(places, program)
        return self.data[places]

    def store(self, offsets, rows, threads, program):
        places = self.places(offsets, rows[0].nbytes)
        values = rows.view(self.data.dtype)
        # Triton lets all threads that hold a copy of a value store it. That is harmless as long
        # as they agree, both with a store since the last barrier and with each other.
        replaces_a_store = self.by_threads.stored_by[places] != NOBODY
        is_different = replaces_a_store & (self.data[places] != values)
        self.data[places] = values
        is_different |= self.data[places] != values
        self.by_threads.note_store(places, threads[:, None], is_different)
        self.by_programs.note_store(places, program)

    def places(self, offsets, size):
        if offsets.min() < 0 or offsets.max() + size > self.data.nbytes:
            raise AddressError(f"an access out of bounds of {self.name}")
        if (offsets % size).any():
            raise AddressError(f"a misaligned access to {self.name}")
        if size < self.data.itemsize:
            raise NotImplementedError(f"an access to a part of an entry of {self.name}")
        first = offsets // self.data.itemsize
        return first[:, None] + np.arange(size // self.data.itemsize)


class GlobalMemory:
    """The tensors of one launch. They lie far apart, so an overrun cannot land in a neighbour."""

    SPACING = 2**40

    def __init__(self):
        self.buffers = {}  # by their addresses

    def add(self, name, tensor):
        """Return the address of the tensor, which stores then change in place."""
        # The PTX was compiled for aligned tensors, and it knows nothing of strides.
        assert tensor.is_contiguous() and tensor.data_ptr() % 16 == 0, name
        address = (len(self.buffers) + 1) * self.SPACING
        self.buffers[address] = Buffer(name, tensor.numpy().reshape(-1).view(np.uint32))
        return address

    def locate(self, addresses):
        """Return the tensor that is nearest to the first address, and the offsets into it."""
        start = round(int(addresses[0]) / self.SPACING) * self.SPACING
        if start not in self.buffers:
            raise AddressError("an access out of bounds of every tensor")
        return self.buffers[start], addresses - start
