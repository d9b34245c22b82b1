"""A fingerprint changes with all that a function reaches, and with nothing else."""

import functools
import importlib
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from torchsparse_hb.solvers import registry
from torchsparse_hb.studies.fingerprints import fingerprint, stored_value

IMPORTS = """
import collections, contextlib, dataclasses, enum, functools, math, os, random, re, typing
import numpy as np, scipy.sparse, torch
import torchsparse_hb as hb
"""
# Each program defines f. It is edited by putting 1 or 2 in place of the @@.
PROGRAMS = {
    "constant": "def f(x): return x * @@",
    "operation": "def f(x): return [x + 1, x - 1][@@ - 1]",
    "global": "T = @@\ndef f(x): return x * T",
    "global in a comprehension": "T = @@\ndef f(x): return [[T for _ in x] for _ in x]",
    "global in a class": "T = @@\ndef f(x):\n  class C:\n    'A class.'\n    t = T\n  return C",
    "closure": "def make(t):\n  return lambda x: x * t\nf = make(@@)",
    "closure of an inner function": "def make(t):\n  return lambda: lambda: t\nf = make([@@])",
    "default": "def f(x, t=@@): return t",
    "keyword default": "def f(x, *, t=@@): return t",
    "keyword name": "def f(x): return g(x, tol@@=1)",
    "attribute of the function": "def f(x): return f.t\nf.t = @@",
    "helper": "def g(x): return @@\ndef h(x): return g(x)\ndef f(x): return h(x)",
    "recursion": "def g(x): return f(x - @@)\ndef f(x): return g(x) if x else f(x)",
    "cyclic list": "T = [@@]\nT.append(T)\ndef f(): return T",
    "handler": "def f(x):\n  try:\n    return x()\n  except KeyError:\n    return @@",
    "table of lambdas": "T = {'a': lambda: 0, 'b': lambda: @@}\ndef f(x): return T[x]()",
    "order of a dict": "T = dict([('a', 0), ('b', 0)][::3 - 2 * @@])\ndef f(): return list(T)",
    "set": "T = {'a', 'bc', ('d', @@), frozenset('efg')}\ndef f(x): return x in T",
    "set literal": "def f(x): return x in {'a', 'bc', 'def', '@@'}",
    "set of functions": "def g(): return T\ndef h(): return g, @@\nT = {g, h}\ndef f(): return T",
    "sentinel": "S1, S2 = object(), object()\nT = S@@\ndef f(): return T is S1",
    "marker class": "class S1: pass\nclass S2: pass\nT = S@@\ndef f(): return T is S1",
    "partial": "f = functools.partial(hb.iht, alpha=@@)",
    "function of a partial": "f = functools.partial(lambda x, t: t * @@, t=1)",
    "installed function": "g = [np.sin, np.cos][@@ - 1]\ndef f(x): return g(x)",
    "installed attribute": "def f(x): return np.log@@(x)",
    "compiled functions": "from scipy.special import j0, j1, expit\nfrom torch import matmul\n"
    "from torch.linalg import norm\nf = [j0, j1, expit, matmul, norm, math.exp][@@:]",
    "dtype": "f = [torch.float32, torch.float64][@@ - 1], torch.device('cpu'), np.float32",
    "decorator": "def d(g):\n  @functools.wraps(g)\n  def w(x): return g(x) * @@\n  return w\n"
    "@d\ndef f(x): return x",
    "wrapper of ours": "@functools.wraps(hb.htp)\ndef f(*a): return hb.htp(*a, tol=@@)",
    "lru_cache": "@functools.lru_cache\ndef g(x): return @@\ng(0)\ndef f(x): return g(x)",
    "no_grad": "@torch.no_grad()\ndef f(x): return @@",
    "inference_mode": "@torch.inference_mode()\ndef f(x): return @@",
    "context manager": "@contextlib.contextmanager\ndef g(): yield @@\ndef f(): return g()",
    "singledispatch": "@functools.singledispatch\ndef f(x): 0\nf.register(int, lambda x: @@)",
    "vectorize": "f = np.vectorize(lambda x: @@)",
    "finfo": "f = torch.finfo([torch.float32, torch.float64][@@ - 1])",
    "vmap": "f = torch.vmap(lambda x: x * @@)",
    "method": "class C:\n  def g(self): return @@\ndef f(): return C().g()",
    "base": "class B:\n  t = @@\nclass C(B):\n  def __call__(self): return super().t\nf = C()",
    "property": "class C:\n  @property\n  def t(self): return @@\nf = C",
    "cached property": "class C:\n  @functools.cached_property\n  def t(self): return @@\nf = C",
    "static method": "class C:\n  @staticmethod\n  def t(): return @@\nf = C",
    "bound method": "class C:\n  def g(self): return self.t\nc = C()\nc.t = @@\nf = c.g",
    "unpickled state": "class C:\n  def __getstate__(self): return {}\nf = C()\nf.t = @@",
    "slots": "class C:\n  __slots__ = ('t',)\nf = C()\nf.t = @@",
    "dataclass": "@dataclasses.dataclass(frozen=True)\nclass C:\n  t: float = 0\nf = C(@@)",
    "default of a dataclass": "@dataclasses.dataclass\nclass C:\n"
    "  t: list = dataclasses.field(default_factory=lambda: [@@])\nf = C",
    "named tuple": "class C(typing.NamedTuple):\n  a: int\n  t: int = @@\nf = C",
    "enum": "class E(enum.Enum):\n  A = 1\n  B = 2\nf = E(@@)",
    "containers": "f = collections.defaultdict(list, a=collections.deque([@@])), re.compile('a')",
    "array": "T = np.zeros(5000)\nT[2500] = 1 + @@e-12\ndef f(): return T",
    "shape": "T = np.zeros((@@, 2 // @@))\ndef f(): return T",
    "array of objects": "f = np.array([None, lambda: @@])",
    "masked array": "f = np.ma.array([0, 0], mask=[0, @@ - 1])",
    "sparse matrix": "f = scipy.sparse.csr_array(np.eye(3) * @@)",
    "tensor": "T = torch.zeros(50, 100)\nT[25, 50] = @@e-9\nT = T.T[::2]\ndef f(): return T",
    "odd tensors": "f = torch.tensor(@@).bfloat16(), torch.tensor([1j]).conj(), torch.zeros(0), "
    "torch.ones(1).expand(3), torch.eye(2).to_sparse()",
    "sparse tensor": "f = (@@ * torch.eye(3)).to_sparse()",
    "weights": "f = torch.nn.Sequential(torch.nn.Linear(2, 2, bias=False), torch.nn.ReLU())\n"
    "torch.nn.init.constant_(f[0].weight, @@)",
    "mode of a module": "f = torch.nn.Dropout().train(@@ == 1)",
    "forward": "class N(torch.nn.Module):\n  def forward(self, x): return @@\nf = N()",
    "module of a solver": "f = hb.nn.HTP(@@ * torch.eye(3), 1)\nf(torch.ones(3))",
    "operator": "f = hb.operators.Dense(@@ * torch.eye(3))",
    "own generators": "f = np.random.default_rng(@@), random.Random(0), torch.Generator()",
    "seeded draws": "from random import gauss\nfrom numpy.random import rand\nf = gauss, rand, @@",
    "environment": "os.environ['A_TOLERANCE'] = '@@'\ndef f(): return os.getenv('A_TOLERANCE')",
    "algorithm": "class C(hb.solvers.Algorithm[tuple]):\n  def init(self): pass\n"
    "  def step(self): return @@\n@hb.solvers.solver('Mine')\n"
    "def mine(A, y, k, t=0, **o): return C()\nf = mine",
    "solver by its title": "@hb.solvers.solver('Mine')\ndef mine(A, y, k): return @@\n"
    "def f(A): return hb.nn.Mine(A)",
    "solver by its name": "@hb.solvers.solver('Mine')\ndef mine(A, y, k): return @@\n"
    "def f(): return hb.sklearn.SparseRegressor(solver='mine')",
}


@pytest.fixture(autouse=True)
def unchanged_process(monkeypatch):
    monkeypatch.setenv("A_TOLERANCE", "")
    solvers, modules = dict(registry.SOLVERS), set(sys.modules)
    yield
    for name in registry.SOLVERS.keys() - solvers.keys():
        del registry.SOLVERS[name]
    for name in sys.modules.keys() - modules:
        if name.startswith("users_"):
            del sys.modules[name]


def defined(program, file="<ipython-input-1-0a1b2c>"):
    scope = {"__name__": "__main__"}
    exec(compile(IMPORTS + program, file, "exec"), scope)
    return scope["f"]


def digest(program, **options):
    found = fingerprint(defined(program, **options))
    assert found.digest is not None, found.obstacle
    return found.digest


@pytest.mark.parametrize("name", PROGRAMS)
def test_an_edit_changes_the_fingerprint_and_a_restart_does_not(name):
    first, edited = (PROGRAMS[name].replace("@@", number) for number in "12")
    moved = "unrelated = 5\n\n" + first.replace("\n", "  # A comment.\n\n")
    assert digest(first) == digest(moved, file="/tmp/ipykernel_77/123.py") != digest(edited)


def test_other_processes_and_hash_seeds_find_the_same_fingerprints():
    programs = {name: program.replace("@@", "1") for name, program in PROGRAMS.items()}
    code = (
        "import json, sys\nfrom torchsparse_hb.studies.fingerprints import fingerprint\n"
        "found = {}\nfor name, program in reversed(json.load(sys.stdin).items()):\n"
        "    exec(program, scope := {'__name__': '__main__'})\n"
        "    found[name] = fingerprint(scope['f']).digest\nprint(json.dumps(found))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        input=json.dumps({name: IMPORTS + program for name, program in programs.items()}),
        env=os.environ | {"PYTHONHASHSEED": "123"},
        text=True,
    )
    assert json.loads(printed) == {name: digest(program) for name, program in programs.items()}


@pytest.mark.slow
def test_a_compiled_function_counts_by_the_one_that_it_wraps():
    program = "f = torch.compile(lambda x: x + {}, backend='eager')"
    used = defined(program.format(1))
    used(torch.ones(1))
    assert fingerprint(used).digest == digest(program.format(1)) != digest(program.format(2))


def test_docstrings_annotations_and_line_breaks_do_not_count():
    plain = """
class C:
    def g(self, x):
        try: x += 1
        except KeyError: pass
def f(x):
    class D: t = 1
    def inner(): return None
    return C().g(max(x, 1, key=abs)), D, inner
"""
    documented = '''
class C:
    """A class."""
    def g(self, x: int) -> None:
        """A method."""
        try:
            x += 1
        except KeyError:
            pass
def f(x):
    """A function."""
    class D:
        """An inner class."""
        t = 1
    def inner():
        """An inner function."""
        return None
    return C().g(
        max(x, 1, key=abs)
    ), D, inner
'''
    assert digest(plain) == digest(documented)


def test_a_statement_that_leaves_a_block_changes_the_fingerprint():
    for opening in ("if x:", "for _ in x:", "with x:"):
        inside = f"def f(x):\n  {opening}\n    a()\n    b()\n  c()"
        assert digest(inside) != digest(inside.replace("    b()", "  b()"))


def test_using_a_function_changes_its_fingerprint_only_if_that_changes_its_state():
    net = torch.nn.Linear(2, 2)
    cached = functools.lru_cache(lambda: 3)
    dense = hb.operators.Dense(torch.eye(3))
    calls, rng = [], np.random.default_rng(0)
    for function, changes in [
        (lambda: net(torch.ones(2)).sum().backward(), False),
        (lambda: cached(), False),
        (lambda: hb.htp(dense, torch.ones(50, 3), 1), False),
        (lambda: np.random.rand() + torch.rand(()), False),
        (lambda: calls.append(1), True),
        (lambda: rng.random(), True),
    ]:
        before = fingerprint(function)
        function()
        assert before.digest and (fingerprint(function) != before) == changes


class Secretive:
    def __reduce__(self):
        raise RuntimeError("no")


@pytest.mark.parametrize(
    "value",
    [
        threading.Lock(),
        (x for x in [1]),
        Secretive(),
        np.frompyfunc(lambda x: x, 1, 1),
        torch.zeros(2, device="meta"),
        functools.reduce(lambda inner, _: [inner], range(5000), []),
        lambda: eval("T"),
        lambda: globals()["T"],
        lambda: importlib.import_module("t"),
        lambda: sys.modules["t"],
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_inspected_has_no_digest(value):
    found = fingerprint(lambda: value)
    assert found.digest is None and found.obstacle


def test_a_file_of_data_counts_by_its_contents(tmp_path):
    def found(path, number):
        np.save(path, number)
        return fingerprint(lambda: np.load(path)).digest, stored_value(path)

    for path in (tmp_path / "weights.npy", str(tmp_path / "weights.npy")):
        first, other = found(path, 1), found(path, 2)
        assert first[0] != other[0] and first[1] != other[1] and found(path, 1) == first


@pytest.mark.parametrize(
    ("program", "counts"),
    [
        ("def f(): return np.loadtxt('data/sub/w.txt')", True),
        ("D = Path('data')\ndef f(): return np.loadtxt(D / 'sub' / 'w.txt')", True),
        ("D = 'data/sub'\ndef f(): return np.loadtxt(f'{D}/w.txt')", True),
        ("__file__ = 'data/sub/f.py'\ndef f(): return Path(__file__).parent / 'w.txt'", True),
        ("def f(): return open('data/sub/w.txt', 'a'), open('data/sub/w.txt')", True),
        ("def f(): return open('data/sub/w.txt', 'a')", False),
        ("LOG = 'data/sub/w.txt'\ndef f(): return open(LOG, 'a')", False),
        ("def f(log): return np.loadtxt('data/sub/w.txt'), open(log, 'a')", True),
        ("def f(): return 'data', 'sub/f.py'", False),
    ],
)
def test_a_file_counts_if_the_strings_lead_to_it(program, counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "data" / "sub").mkdir(parents=True)
    digests = set()
    for text in "12":
        (folder / "w.txt").write_text(text), (folder / "f.py").write_text(f"# {text}")
        digests.add(digest(f"from pathlib import Path\n{program}"))
    assert len(digests) == 1 + counts


def test_the_command_line_counts_only_for_code_that_reads_it(monkeypatch):
    def found(argument):
        monkeypatch.setattr(sys, "argv", ["program", argument])
        return fingerprint(lambda: sys.argv[1]), fingerprint(lambda: sys.maxsize)

    (reader, other), (reader_later, other_later) = found("1"), found("2")
    assert reader != reader_later and other == other_later


def test_an_import_that_fails_outside_the_function_leaves_no_digest():
    found = fingerprint(defined("def f():\n  import users_far_away"))
    assert found.digest is None and "users_far_away" in found.obstacle


def test_a_numpy_integer_counts_as_the_one_that_it_equals():
    program = "T = {}\ndef f(): return T"
    found = [digest(program.format(value)) for value in ("30", "np.int64(30)", "np.int64(31)")]
    assert found[0] == found[1] != found[2]


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write files into a folder on the path, and forget what was imported from it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        for name in [name for name in sys.modules if name.startswith("users_")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    return write


@pytest.mark.parametrize(
    ("program", "reads_all"),
    [
        ("import users_lab.steps\ndef f(): return users_lab.steps.used()", False),
        ("from users_lab.steps import used\ndef f(): return used()", False),
        ("def f():\n  from users_lab.steps import used\n  return used()", False),
        ("from users_lab import steps\nf = (lambda m: lambda: m.used())(steps)", False),
        ("from users_lab.lazy import f", True),
        ("def f():\n  import users_lab.steps\n  return users_lab.steps.used()", True),
        ("from users_lab import steps\ndef f(name): return getattr(steps, name)()", True),
    ],
)
def test_helpers_in_a_users_package_count_by_their_code(program, reads_all, write):
    def found(tol, other, comment=""):
        steps = f"{comment}\nTOL = {tol}\ndef used(): return TOL\ndef unused(): return {other}\n"
        lazy = "def f():\n  from . import steps\n  return steps.used()"
        write({"users_lab/__init__.py": "", "users_lab/steps.py": steps, "users_lab/lazy.py": lazy})
        return digest(program)

    assert found(1, 1) == found(1, 1, "'''Steps.'''\n# A comment.") != found(2, 1)
    assert (found(1, 1) != found(1, 2)) == reads_all


def test_the_code_that_runs_counts_and_not_its_file_on_disk(write, tmp_path):
    write({"users_one.py": "def f(): return 1"})
    imported = digest("from users_one import f")
    (tmp_path / "users_one.py").write_text("def f(): return 2")
    assert digest("from users_one import f") == imported


@pytest.mark.parametrize("install", ["wheel", "editable", "develop", "from a folder"])
def test_an_installed_package_counts_by_version_and_an_editable_one_by_code(install, write):
    def found(version, number):
        about = "users_lab.egg-info/PKG-INFO" if install == "develop" else "lab.dist-info/METADATA"
        files = {about: f"Name: lab\nVersion: {version}\n"}
        files["users_lab/__init__.py"] = f"def g(): return {number}"
        if install == "develop":
            files["users_lab.egg-info/top_level.txt"] = "users_lab"
        elif install == "editable":
            files["lab.dist-info/RECORD"] = "__editable__.lab.pth,,"
        else:
            files["lab.dist-info/RECORD"] = f"users_lab/__init__.py,sha256={number},17"
        if install == "from a folder":
            files["lab.dist-info/direct_url.json"] = "{}"
        write(files)
        return digest("import users_lab\ndef f(): return users_lab.g()")

    assert (found("1.0", 1) != found("1.0", 2)) == (install != "wheel")
    assert (found("1.0", 1) != found("1.1", 1)) == (install in ("wheel", "from a folder"))


def test_a_users_module_may_have_the_name_of_a_standard_one(write, monkeypatch):
    digests = set()
    for number in (1, 2):
        write({"colorsys.py": f"def g(): return {number}"})
        monkeypatch.delitem(sys.modules, "colorsys", raising=False)
        digests.add(digest("import colorsys\ndef f(): return colorsys.g()"))
    del sys.modules["colorsys"]
    assert len(digests) == 2


LEAVES = st.none() | st.integers() | st.floats(allow_nan=False) | st.text("a,'(") | st.binary()
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(LEAVES, inner),
    max_leaves=6,
)


@settings(max_examples=15)
@given(VALUES, VALUES)
def test_plain_values_have_equal_fingerprints_just_if_they_print_alike(one, other):
    assert fingerprint(one) == fingerprint(eval(repr(one), {"inf": float("inf")}))
    assert (fingerprint(one) == fingerprint(other)) == (repr(one) == repr(other))


@pytest.mark.parametrize("size", [3, 500])
def test_parameters_are_stored_by_value(size):
    assert stored_value(np.int64(30)) == stored_value(torch.tensor(30)) == 30
    forms = [list, tuple, np.array, torch.tensor, lambda values: list(np.array(values))]
    assert all(stored_value(form(range(size))) == stored_value(range(size)) for form in forms)
    assert stored_value({"a": 1, "b": np.float64(2)}) == stored_value({"b": 2.0, "a": 1})
    halves = torch.full([size], 0.5)
    assert repr(halves) == repr(halves + 1e-6) and stored_value(halves) != stored_value(
        halves + 1e-6
    )
