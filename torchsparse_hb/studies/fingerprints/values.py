"""A digest of a value, and of all the code and data that it reaches."""

import contextlib
import copyreg
import functools
import hashlib
import random
import sys
import types
import weakref
from collections import ChainMap
from collections.abc import Iterable, Mapping, MutableMapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import torch

from ...operators import Operator
from ...solvers.registry import SOLVERS, SolverInfo, solver_info
from .bytecode import Import, Reference, dependencies, outline
from .packages import THIS_PACKAGE, release_of
from .surroundings import hash_of_file, named_files, process_settings

_ATOMS = (type(None), bool, int, float, complex, type(...), type(NotImplemented))
# Python keeps these in a class for itself. They hold documentation, positions and caches.
_BOOKKEEPING = """__doc__ __module__ __dict__ __weakref__ __firstlineno__ __slotnames__ _abc_impl
__annotations__ __annotations_cache__ __annotate_func__ __dataclass_fields__ __dataclass_params__
__orig_bases__ __parameters__ __protocol_attrs__""".split()  # noqa: SIM905
_FINDS_CODE_BY_TEXT = ("eval", "exec", "globals", "__import__")
# Through these parts of this package, code can call a registered solver by its name or title.
_FINDS_SOLVERS = {"nn", "sklearn", "studies", "cli", "registry", "SOLVERS", "solver_named"}
_HEAP_TYPE = 1 << 9  # Only a class that C code defines can lack this flag.


class Fingerprint(NamedTuple):
    """What is known of a value.

    Attributes:
        digest: a hash that changes with its behaviour, or None if it cannot be inspected.
        obstacle: why it cannot.
        files: the paths and hashes of the files that it names.
    """

    digest: str | None
    obstacle: str = ""
    files: tuple[tuple[str, str], ...] = ()

    def stored(self) -> dict[str, Any]:
        if self.digest is None:
            return {"fingerprint": None, "obstacle": self.obstacle}
        if self.files:
            return {"fingerprint": self.digest, "files": dict(self.files)}
        return {"fingerprint": self.digest}


def fingerprint(value: Any, arguments: Mapping[str, Any] | None = None) -> Fingerprint:
    """Hash a value with the code and data that it reaches. Installed packages count by version.

    The `arguments` of a function count only by the folders and solvers that they lead it to.
    """
    walk = _Walk()
    digest = walk.digest(value)
    given = (arguments or {}).values()
    walk.texts.update(str(each) for each in given if isinstance(each, str | PurePath))
    digest += walk.named_solvers() + repr(process_settings(walk.names | walk.texts))
    if walk.obstacles:
        return Fingerprint(None, walk.obstacles[0])
    try:
        files = tuple((path, hash_of_file(path)[:24]) for path in named_files(walk.texts))
    except OSError as error:
        return Fingerprint(None, f"a file that cannot be read: {error}")
    return Fingerprint(_hash(digest + repr(files))[:24], "", files)


class _Walk:
    """One traversal. Each method returns text that stands for a value."""

    def __init__(self) -> None:
        self.names: set[str] = set()  # of the variables, attributes and modules that code uses
        self.texts: set[str] = set()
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
        if type(value) in (np.bool_, np.int64, np.float64):
            value = value.item()
        if type(value) in _ATOMS:
            return repr(value)
        if type(value) is str:
            self.texts.add(value)
            return repr(value)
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

    def named_solvers(self) -> str:
        """Return the digests of the user's solvers that the value may look up in the registry."""
        digests: dict[str, str] = {}
        while self.names & _FINDS_SOLVERS:
            words = self.names | self.texts | {text.lower() for text in self.texts}
            users = [name for name in sorted(SOLVERS) if not solver_info(name).is_builtin]
            named = [name for name in users if {name, solver_info(name).title} & words]
            if len(named) == len(digests):
                break
            digests = {name: self.digest(SOLVERS[name]) for name in named}
        return "".join(digests.values())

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
            return self.digest(str(value))
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, types.CodeType):
            self.names.update(value.co_names)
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
        return self._all(kind, [type(data), contents])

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
        self.names.add(name)
        self._note_module(home)
        return f"{release} {home} {name}"

    def _note_module(self, name: str) -> None:
        if name.partition(".")[0] == THIS_PACKAGE:
            self.names.update(name.split("."))

    def _module(self, module: types.ModuleType) -> str:
        if release := self._release_of(module.__name__):
            self._note_module(module.__name__)
            return f"{release} {module.__name__}"
        if _is_compiled(module):
            return hash_of_file(str(module.__file__))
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
            if home.partition(".")[0] == THIS_PACKAGE and hasattr(function, "__wrapped__"):
                return f"{text} {release}"  # Our decorators hold only what follows from that.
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
        if self._release_of(value.__name__) or attributes[0] not in vars(value):
            return self.digest(value)
        return self._attribute(vars(value)[attributes[0]], attributes[1:])

    def _import(self, statement: Import, scope: dict[str, Any]) -> str:
        try:
            module = __import__(statement.name, scope, None, statement.members, statement.level)
        except ImportError:
            # The function may extend the path, or install the module, before it imports it.
            self.obstacles.append(f"the import of {statement.name}, which fails outside it")
            return ""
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
                if hasattr(value, "cache_clear"):
                    value.cache_clear()  # It may hold what older code or values gave.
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
            # An operator notes whether its cache is due to be checked.
            ignored = ("__doc__", "_is_dirty") if isinstance(value, Operator) else ("__doc__",)
            return text + self._named("", {k: v for k, v in state.items() if k not in ignored})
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
