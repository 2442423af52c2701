"""The package as a whole: its public interface, its layers, and what importing it does."""

import ast
import dataclasses
import enum
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import jaxpd

MODULES = ["", ".cvxpy", ".functions", ".operators", ".optax", ".plot", ".schedules", ".sklearn"]
LAYERS = [
    ["_core"], ["operators"], ["functions"], ["problem"], ["schedules"], ["_subproblems"],
    ["_methods"], ["_drivers"], ["__init__"], ["cvxpy", "optax", "plot", "sklearn"],
]  # fmt: skip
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
    return lines


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert interface() == PINNED.read_text().splitlines()


def test_imports_run_one_way():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    root = Path(jaxpd.__file__).parent
    for file in root.rglob("*.py"):
        own = file.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxpd"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    level = height.get(target, height["__init__"])
                    assert target == own or level < height[own], f"{file.name} imports {target}"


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
