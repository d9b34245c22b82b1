"""What a function's bytecode does and which names it reads, whatever the layout of its source.

The bytecode is what runs. A source file may be missing, or may have been edited since its import.
"""

import bisect
import dis
import inspect
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

_NO_EFFECT = ("NOP", "EXTENDED_ARG", "NOT_TAKEN")
_STORED_BY_THE_COMPILER = ("__doc__", "__firstlineno__")  # in the body of a class
_KIND_OF_FUNCTION = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR
_READS_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_READS_CLOSURE = ("LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_READS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_WRITING_MODES = ("a", "w", "ab", "wb", "at", "wt")


class Reference(NamedTuple):
    """A variable from outside a function, with the attributes that follow it, as in `a.b.c`."""

    name: str
    attributes: tuple[str, ...]
    is_global: bool


class Import(NamedTuple):
    """An import statement inside a function, as the arguments of `__import__`."""

    name: str
    members: tuple[str, ...]
    level: int


def outline(code: CodeType) -> tuple[str, list[Any]]:
    """Return the arguments and operations of `code` as text, and the constants that they load."""
    instructions = _instructions(code)
    offsets = [instruction.offset for instruction in instructions]

    def position(offset: int) -> int:
        return bisect.bisect_left(offsets, offset)

    operations, constants = [], []
    for instruction in instructions:
        argument = instruction.arg
        if instruction.opcode in dis.hasconst:
            # A docstring shifts the index of a constant, so only the order of loading counts.
            constants.append(code.co_consts[argument or 0])
            argument = None
        elif instruction.opcode in (*dis.hasjrel, *dis.hasjabs):
            argument = position(instruction.argval)
        elif instruction.opcode in (*dis.hasname, *dis.haslocal, *dis.hasfree):
            argument = instruction.argval
        operations.append((instruction.opname, argument))
    handlers = [
        (position(entry.start), position(entry.end), position(entry.target))
        for entry in getattr(dis.Bytecode(code), "exception_entries", ())  # Python 3.10 has none.
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    signature = code.co_varnames, counts, code.co_flags & _KIND_OF_FUNCTION
    return repr((signature, operations, handlers)), constants


def dependencies(code: CodeType) -> Iterator[Reference | Import]:
    """Yield what `code` reads or imports, and what the functions and classes inside it do."""
    instructions = _instructions(code)
    for index, instruction in enumerate(instructions):
        if instruction.opname in (*_READS_GLOBAL, *_READS_CLOSURE):
            following = instructions[index + 1 :]
            chain = itertools.takewhile(lambda each: each.opname in _READS_ATTRIBUTE, following)
            attributes = tuple(each.argval for each in chain)
            yield Reference(instruction.argval, attributes, instruction.opname in _READS_GLOBAL)
        elif instruction.opname == "IMPORT_NAME":
            level, members = (each.argval for each in instructions[index - 2 : index])
            yield Import(instruction.argval, members or (), level)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from dependencies(constant)


def _instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the instructions, without those that load docstrings, line numbers or a log's name."""
    kept: list[dis.Instruction] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "STORE_NAME" and instruction.argval in _STORED_BY_THE_COMPILER:
            kept.pop()  # That one loaded the value.
        elif instruction.opname not in _NO_EFFECT:
            kept.append(instruction)
            if len(kept) >= 3 and _opens_for_writing(*kept[-3:]):
                del kept[-2]  # A file that is only written is no input.
    return kept


def _opens_for_writing(
    function: dis.Instruction, path: dis.Instruction, mode: dis.Instruction
) -> bool:
    """Return whether three instructions in a row begin a call such as `open(path, "a")`."""
    is_open = function.opname in _READS_GLOBAL and function.argval == "open"
    is_plain_path = path.opname in ("LOAD_CONST", *_READS_GLOBAL, *_READS_CLOSURE)
    is_writing = mode.opname == "LOAD_CONST" and mode.argval in _WRITING_MODES
    return is_open and is_plain_path and is_writing
