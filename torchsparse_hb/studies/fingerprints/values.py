"""A digest of a value, and of all the code and data that it reaches."""

import contextlib
import copyreg
import functools
import hashlib
import os
import random
import re
import sys
import types
import weakref
from collections import ChainMap
from collections.abc import Iterable, Mapping, MutableMapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import torch

from ...solvers.registry import SOLVERS, SolverInfo
from .bytecode import Import, Reference, dependencies, outline
from .packages import release_of

_ATOMS = (type(None), bool, int, float, complex, type(...), type(NotImplemented))
# Python keeps these in a class for itself. They hold documentation, positions and caches.
_BOOKKEEPING = """__doc__ __module__ __dict__ __weakref__ __firstlineno__ __slotnames__ _abc_impl
__annotations__ __annotations_cache__ __annotate_func__ __dataclass_fields__ __dataclass_params__
__orig_bases__ __parameters__ __protocol_attrs__""".split()  # noqa: SIM905
_FINDS_CODE_BY_TEXT = ("eval", "exec", "globals", "__import__")
_DATA_FILE = re.compile(r"\.(np[yz]|pth?|ckpt|safetensors|pkl|mat|h5|csv|json|toml|ya?ml)$", re.I)
_HEAP_TYPE = 1 << 9  # Only a class that C code defines can lack this flag.
_BYTES_PER_READ = 2**20


class Fingerprint(NamedTuple):
    """What is known of a value.

    Attributes:
        digest: a hash that changes with its behaviour, or None if it cannot be inspected.
        obstacle: why it cannot.
        words: the names, keywords and strings in the user's part of it.
    """

    digest: str | None
    obstacle: str = ""
    words: frozenset[str] = frozenset()

    def stored(self) -> dict[str, str | None]:
        if self.digest is None:
            return {"fingerprint": None, "obstacle": self.obstacle}
        return {"fingerprint": self.digest}


def fingerprint(value: Any) -> Fingerprint:
    """Hash a value with the code and data that it reaches. Installed packages count by version."""
    walk = _Walk()
    digest = walk.digest(value)
    words = frozenset(word for word in walk.words if word.isidentifier())
    if words & {"environ", "getenv"}:
        digest += repr([(word, os.environ[word]) for word in sorted(words) if word in os.environ])
    if walk.obstacles:
        return Fingerprint(None, walk.obstacles[0], words)
    return Fingerprint(_hash(digest)[:24], "", words)


def is_plain_text(text: str) -> bool:
    """Return whether a string stands only for itself, and names no file of data and no solver."""
    return _Walk().digest(text) == repr(text)


class _Walk:
    """One traversal. Each method returns text that stands for a value."""

    def __init__(self) -> None:
        self.words: set[str] = set()
        self.obstacles: list[str] = []
        self._release_of = functools.cache(release_of)
        self._depth = 0
        self._sentinels = 0
        # Holding each value keeps its id from passing to another.
        self._seen: MutableMapping[int, tuple[str, Any]] = {}
        # A study seeds the global generators before each call, so their states do not matter.
        draws: tuple[Any, ...] = random.random, np.random.rand
        for generator in (*(draw.__self__ for draw in draws), torch.default_generator):
            self._seen[id(generator)] = type(generator).__name__, generator

    def digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return repr(value)
        if type(value) is str:
            return self._text(value)
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        # If the value reaches itself, it finds this label.
        self._seen[id(value)] = f"cycle {self._depth}", value
        self._depth += 1
        try:
            digest = _hash(self._contents(value))
        except Exception as error:  # A user's object may raise anything when it is looked into.
            digest = ""
            self.obstacles.append(f"an object of type {type(value).__name__}: {error!s:.80}")
        self._depth -= 1
        self._seen[id(value)] = digest, value
        return digest

    def _all(self, kind: str, values: Iterable[Any]) -> str:
        return f"{kind}({', '.join(map(self.digest, values))})"

    def _named(self, kind: str, values: Mapping[str, Any]) -> str:
        """The order of attributes and keywords does not matter, unlike that of a dict's items."""
        return self._all(kind, [(name, values[name]) for name in sorted(values)])

    def _contents(self, value: Any) -> str:
        kind = type(value)
        if kind in (tuple, list):
            return self._all(kind.__name__, value)
        if kind in (dict, types.MappingProxyType):
            return self._all("dict", value.items())
        if kind in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if kind is object:  # It has nothing but its identity.
            self._sentinels += 1
            return f"sentinel {self._sentinels}"
        if kind in (torch.finfo, torch.iinfo):  # These cannot be pickled.
            return repr(value)
        if kind is SolverInfo:  # Its title changes no answer.
            return f"finds k: {value.finds_k}"
        if isinstance(value, set | frozenset):
            return self._set(value)
        if isinstance(value, torch.Tensor):
            return self._tensor(value)
        if kind in (np.ndarray, np.memmap):
            return self._array(value)
        if isinstance(value, PurePath):
            return self._text(str(value))
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, types.CodeType):
            self.words.update(value.co_names)
            return self._all(*outline(value))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return self._all("method", [value.__func__, value.__self__])
        if kind in (staticmethod, classmethod):
            return self._all(kind.__name__, [value.__func__])
        if isinstance(value, weakref.ref):
            return self._all("weak reference", [value()])
        if isinstance(value, property):
            return self._all("property", [value.fget, value.fset, value.fdel])
        if isinstance(value, functools.cached_property):
            return self._all("cached property", [value.func])
        return self._instance(value)

    def _text(self, text: str) -> str:
        """A string may name a file of data, or a solver that the user has registered."""
        self.words.add(text)
        if _DATA_FILE.search(text) and os.path.isfile(text):
            return f"{text!r} {_hash_of_file(text)}"
        return repr(text) + self._solver_named(text)

    def _solver_named(self, word: str) -> str:
        for name, solver in SOLVERS.items():
            info = vars(solver)["info"]
            if not info.is_builtin and word in (name, info.title):
                return self.digest(solver)
        return ""

    def _set(self, members: Any) -> str:
        """Each member is walked on its own, since the order of a set changes between processes."""
        digests, seen = [], self._seen
        for member in members:
            self._seen = ChainMap({}, seen)
            digests.append(self.digest(member))
        self._seen = seen
        return self._all(f"set{sorted(digests)}", [type(members), getattr(members, "__dict__", 0)])

    def _array(self, array: np.ndarray) -> str:
        if array.dtype.hasobject:
            return self._all("array", [array.shape, array.tolist()])
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return f"array {array.dtype.descr} {array.shape} {hashlib.sha256(data.data).hexdigest()}"

    def _tensor(self, tensor: torch.Tensor) -> str:
        """A tensor counts by its values, wherever they lie in memory, and not by its gradient."""
        data = tensor.detach().cpu()
        if data.layout != torch.strided:
            entries = data.to_sparse_coo().coalesce()
            contents: Any = entries.indices(), entries.values()
        elif data.is_quantized:
            contents = data.dequantize()
        else:
            # NumPy lacks some of torch's dtypes, so it gets the bytes.
            flat = torch.empty(data.numel(), dtype=data.dtype, device=data.device)
            contents = flat.copy_(data.flatten()).view(torch.uint8).numpy()
        kind = f"tensor {tensor.dtype} {tensor.layout} {tuple(tensor.shape)}"
        return self._all(kind, [type(tensor), contents])

    def _installed(self, value: Any, name: str) -> str | None:
        """Return the release and the name of a value that an installed package offers as `name`."""
        home = getattr(value, "__module__", None) or type(value).__module__
        if (release := self._release_of(home)) is None:
            return None
        # What a decorator or a factory makes has an installed home, but may hold a user's code.
        found: Any = sys.modules.get(home)
        for part in name.split("."):
            found = getattr(found, part, None)
        is_static_type = isinstance(value, type) and not value.__flags__ & _HEAP_TYPE
        if found is not value and not is_static_type:
            return None
        self.words.add(name)
        return f"{release} {home} {name} {self._solver_named(name)}"

    def _module(self, module: types.ModuleType) -> str:
        if release := self._release_of(module.__name__):
            return f"{release} {module.__name__}"
        if _is_compiled(module):
            return _hash_of_file(str(module.__file__))
        members = vars(module).items()
        public = {name: v for name, v in members if name == "__getattr__" or name[:2] != "__"}
        return self._named("module", public)

    def _class(self, kind: type) -> str:
        if installed := self._installed(kind, kind.__qualname__):
            return installed
        if _is_compiled(home := sys.modules.get(kind.__module__)):
            return self._all(kind.__name__, [home])
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _BOOKKEEPING
            and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        }
        return self._all(kind.__name__, [type(kind), *kind.__bases__]) + self._named("", members)

    def _function(self, function: types.FunctionType) -> str:
        if installed := self._installed(function, function.__qualname__):
            return installed
        home = str(function.__globals__.get("__name__"))
        if home.startswith("torch._dynamo") and hasattr(function, "__wrapped__"):
            return self._all("compiled", [torch, function.__wrapped__])
        closure = _closure_of(function)
        defaults = [function.__defaults__, function.__kwdefaults__]
        text = self._all("function", defaults) + self._named("", vars(function))
        if release := self._release_of(home):
            # An installed decorator made it, so only what that was given can change.
            return f"{text} {release} {home} {function.__code__.co_name} {self._named('', closure)}"

        used = []
        for dependency in dict.fromkeys(dependencies(function.__code__)):
            if isinstance(dependency, Import):
                used.append(self._import(dependency, function.__globals__))
            else:
                scope = function.__globals__ if dependency.is_global else closure
                used.append(self._variable(dependency, scope))
        return f"{text} {self.digest(function.__code__)} {used}"

    def _variable(self, reference: Reference, scope: Mapping[str, Any]) -> str:
        path = reference.name, *reference.attributes
        is_builtin = reference.is_global and reference.name not in scope
        if (
            (is_builtin and reference.name in _FINDS_CODE_BY_TEXT)
            or "import_module" in path
            or path[:2] == ("sys", "modules")
        ):
            self.obstacles.append(f"code that {'.'.join(path)} finds as it runs")
        if reference.name not in scope:
            return ""
        return self._attribute(scope[reference.name], reference.attributes)

    def _attribute(self, value: Any, attributes: tuple[str, ...]) -> str:
        """Of a user's module, only the attribute that is read counts."""
        if not (isinstance(value, types.ModuleType) and attributes):
            return self.digest(value)
        if self._release_of(value.__name__):
            return self.digest(value) + "".join(map(self._solver_named, attributes))
        if attributes[0] not in vars(value):
            return self.digest(value)
        return self._attribute(vars(value)[attributes[0]], attributes[1:])

    def _import(self, statement: Import, scope: dict[str, Any]) -> str:
        try:
            module = __import__(statement.name, scope, None, statement.members, statement.level)
        except ImportError:
            return "absent"
        if not statement.members:
            return self.digest(module)
        return repr([self._attribute(module, (member,)) for member in statement.members])

    def _instance(self, value: Any) -> str:
        """Any other object counts by what `pickle` would keep of it."""
        reduce = copyreg.dispatch_table.get(type(value))
        recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):  # It would be pickled by this name.
            if installed := self._installed(value, recipe):
                return installed
            if hasattr(value, "__wrapped__"):  # `functools.lru_cache` makes such objects.
                return self._all("wrapper", [type(value), value.__wrapped__])
            for module in filter(_is_compiled, list(sys.modules.values())):
                if vars(module).get(recipe) is value:
                    return self._all(recipe, [module])
            raise TypeError("it shows only its name")
        make, arguments, state, items, pairs = [*recipe, None, None, None][:5]
        contents = list(items or ()), list(pairs or ())
        text = self._all("object", [type(value), make, arguments, contents])
        for hook in ("__getstate__", "__reduce__", "__reduce_ex__"):
            method = getattr(type(value), hook, None)
            if isinstance(method, types.FunctionType) and not self._release_of(method.__module__):
                # A user's own method may leave out something that matters.
                text += self._named("", getattr(value, "__dict__", {}))
        if type(state) is dict and all(isinstance(name, str) for name in state):
            return text + self._named("", {k: v for k, v in state.items() if k != "__doc__"})
        return text + self.digest(state)


def _closure_of(function: types.FunctionType) -> dict[str, Any]:
    closure = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable may have no value yet.
            closure[name] = cell.cell_contents
    return closure


def _is_compiled(module: Any) -> bool:
    is_module = isinstance(module, types.ModuleType)
    return is_module and str(vars(module).get("__file__")).endswith((".so", ".pyd"))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def _hash_of_file(path: str) -> str:
    digest = hashlib.sha256()
    with Path(path).open("rb") as file:
        while block := file.read(_BYTES_PER_READ):
            digest.update(block)
    return digest.hexdigest()
