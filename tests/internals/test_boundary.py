"""Other libraries' private API is used only in `np_torch/internals/`, and each name there has a test."""

import ast
import re
from pathlib import Path

import np_torch

PACKAGE = Path(np_torch.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}

# Our subclasses override or inherit these, so they may use them on `self` and `super()`.
INHERITED = {"_apply", "_load_from_state_dict", "_save_to_state_dict", "_copy_state_dict", "_is_synced", "_plot"}
# Documented in spite of the underscore: a named tuple's members, and a function of scikit-learn.
PUBLIC = {"_fields", "_asdict", "_safe_indexing"}
TENSOR_PROTOCOLS = {"__tensor_flatten__", "__create_chunk_list__"}
TAKE_A_NAME = {"getattr", "hasattr", "setattr", "delattr", "attrgetter", "Patch", "wrap_method"}


def is_private(name):
    return name in TENSOR_PROTOCOLS or bool(re.fullmatch(r"_[A-Za-z]\w*", name))


def defined_names(tree):
    """Yield the methods and attributes that a file's classes define."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.name
                elif isinstance(member, ast.AnnAssign):
                    yield ast.unparse(member.target)
                elif isinstance(member, ast.Assign):
                    yield from map(ast.unparse, member.targets)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "vars(self).update":
            yield from (keyword.arg for keyword in node.keywords)


def used_names(node):
    """Return the attributes and modules that one node names."""
    if isinstance(node, ast.Attribute):
        is_inherited = node.attr in INHERITED and ast.unparse(node.value) in ("self", "super()")
        return [] if is_inherited else [node.attr]
    if isinstance(node, ast.Import | ast.ImportFrom):
        return re.findall(r"\w+", ast.unparse(node))
    if isinstance(node, ast.Call) and ast.unparse(node.func) in TAKE_A_NAME:
        return [each.value for each in node.args if isinstance(each, ast.Constant) and isinstance(each.value, str)]
    return []


OURS = {name for tree in TREES.values() for name in defined_names(tree)} - INHERITED


def foreign_names(tree):
    names = {name for node in ast.walk(tree) for name in used_names(node) if is_private(name)}
    return {name for name in names - OURS - PUBLIC if not name.startswith("_np_torch")}


def test_private_api_is_used_only_in_internals():
    strays = [
        f"{path}: {name}"
        for path, tree in TREES.items()
        for name in foreign_names(tree)
        if path.parts[0] != "internals"
    ]
    assert not strays, "Move these uses of private API to np_torch/internals/."


def test_each_private_name_has_a_test():
    sources = "".join(path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("test_*_api.py"))
    tested = set(re.findall(r"\w+", " ".join(re.findall(r"^@relies_on\(.*", sources, re.MULTILINE))))
    used = {name for tree in TREES.values() for name in foreign_names(tree)}
    untested = (used | INHERITED) - tested
    assert not untested, f"Add a test that is marked with relies_on for each of {sorted(untested)}."


def test_each_form_of_use_is_found():
    source = "import torch._a; from torch import _b; layer._c; getattr(layer, '_d'); layer._parameters; self._plot"
    assert foreign_names(ast.parse(source)) == {"_a", "_b", "_c", "_d", "_parameters"}
