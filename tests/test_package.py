"""The package as a whole: its public interface, its layers, and what importing it does."""

import ast
import dataclasses
import enum
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import jaxpd
from jaxpd import History, Variables, functions
from jaxpd._core.node import Checked
from jaxpd._methods.methods import Stepping
from jaxpd.operators._structure import Structured as StructuredOperator

MODULES = ["", ".cvxpy", ".functions", ".operators", ".optax", ".plot", ".schedules", ".sklearn"]
LAYERS = [
    ["_core"], ["operators"], ["functions"], ["_problem"], ["_packed"], ["schedules"],
    ["_linalg"],
    ["_subproblems"], ["_methods"], ["_scaling"], ["_termination"], ["_solvers"], ["_solve"],
    ["_drivers"], ["__init__"], ["cvxpy", "optax", "plot", "sklearn"],
]  # fmt: skip
INTERNAL = {Checked, Stepping, functions.Structured, StructuredOperator}
"""The names that these add to a public class are for jaxpd's own solvers."""
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}
PINNED = Path(__file__).with_name("public_interface.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare))


def members(name, kind):
    if issubclass(kind, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in kind]
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxpd")]
    names = {key for base in ours for key in vars(base)}
    for base in INTERNAL.intersection(ours):
        names -= set(dir(base)) - set(vars(functions.Function))
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    lines = []
    # scikit-learn adds the set_*_request methods, and they vary with its version.
    for key in sorted(key for key in names if not key.startswith(("_", "set_"))):
        value = inspect.getattr_static(kind, key, None)
        lines.append(f"{name}.{key}" + (signature(value) if inspect.isfunction(value) else ""))
    return lines


def interface():
    lines = []
    for module in (importlib.import_module("jaxpd" + suffix) for suffix in MODULES):
        for key in sorted(module.__all__):
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            plain = not callable(value) or key in ("ConvergenceWarning", "Status")
            lines.append(name if plain else name + signature(value))
            lines += members(name, value) if inspect.isclass(value) else []
    for field, record in {"certificate": Variables, "history": History}.items():
        lines += [f"jaxpd.Solution.{field}.{name}" for name in record._fields]
    return lines


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert interface() == PINNED.read_text().splitlines()


def test_no_module_is_public_by_accident():
    public = {module for module in import_graph() if "._" not in module}
    assert public == {"jaxpd" + suffix for suffix in MODULES}


def test_a_public_module_exports_or_hides_all_that_it_defines():
    for module in (importlib.import_module("jaxpd" + suffix) for suffix in MODULES):
        for name, value in vars(module).items():
            if getattr(value, "__module__", None) == module.__name__:
                assert name.startswith("_") or name in module.__all__, f"{module.__name__}.{name}"


def import_graph():
    """Each module, with the package's modules that it imports anywhere in its text."""
    root = Path(jaxpd.__file__).parent
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in root.rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & files.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[module] |= {n if n in files else node.module for n in names} & files.keys()
    return graph


def layer(module):
    return module.split(".")[1] if "." in module else "__init__"


def test_imports_run_down_the_layers():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for module, targets in import_graph().items():
        own = layer(module)
        for target in map(layer, targets):
            assert target == own or height[target] < height[own], f"{module} imports {target}"


def test_no_modules_import_each_other_even_inside_a_function():
    order = list(graphlib.TopologicalSorter(import_graph()).static_order())  # raises for a cycle
    assert order.index("jaxpd._core.node") < order.index("jaxpd")


def private_names(file):
    """The underscored attributes and imports that a file uses, and those that it defines."""
    used, defined = set(), set()
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxpd."):
            used.update([*node.module.split(".")[2:], *(alias.name for alias in node.names)])
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    return {name for name in used if name.startswith("_") and not name.endswith("__")}, defined


def test_no_package_uses_the_underscored_names_of_another():
    for package in Path(jaxpd.__file__).parent.iterdir():
        files = [package] if package.suffix == ".py" else list(package.glob("*.py"))
        own = {file.stem for file in files}.union(*(private_names(file)[1] for file in files))
        for file in files:
            assert not private_names(file)[0] - own - NAMED_TUPLE, file


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxpd
assert {name: jax.config.values[name] for name in before} == before
assert not {"sklearn", "cvxpy", "matplotlib", "optax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
