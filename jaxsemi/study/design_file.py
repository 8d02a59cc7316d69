"""A user's design, named on the command line as FILE.py:NAME."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle

from jaxsemi.errors import listing
from jaxsemi.study.design import Design, study_settings


def is_file_design(name: str) -> bool:
    return name.endswith(".py") or ".py:" in name


def design_label(name: str) -> str:
    """Without the folder, so that a grid's checkpoints still resume once the file has moved."""
    return Path(name).name if is_file_design(name) else name


def _import_file(path: Path) -> ModuleType:
    """As a module, so that a block under `if __name__ == "__main__"` stays idle. It may import its neighbours."""
    spec = importlib.util.spec_from_file_location(f"jaxsemi_design_{path.stem}", path)
    assert spec is not None and spec.loader is not None  # noqa: PT018 - both hold for any .py file
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    sys.path.insert(0, str(path.resolve().parent))
    with study_settings():
        spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # workers do not have the file
    return module


def own_design(name: str) -> Design:
    """The design that FILE.py:NAME stands for."""
    if ".py:" in name:
        file, _, variable = name.rpartition(":")
    else:
        file = name
        variable = ""
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file!r}.")
    module = _import_file(Path(file))
    designs = {key: value for key, value in vars(module).items() if isinstance(value, Design)}
    if variable in designs:
        return designs[variable]
    if designs:
        hint = f"Write FILE.py:NAME with one of {listing(designs)}."
    else:
        hint = "Assign a jaxsemi.Design to a variable."
    raise ValueError(f"{file!r} has no design named {variable!r}. {hint}")
