"""A function that an experiment names. Its code runs only when it is first called, so a report never runs it."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from nnmcmc.io.text import size_of
from nnmcmc.util.errors import InputError, suggest


class Named:
    """The function ``name`` of ``file`` or, without one, ``package.module:function``. ``key`` is for messages."""

    def __init__(self, key: str, file: str | None, name: str) -> None:
        module, _, function = name.rpartition(":")
        if module.endswith(".py") or not (file or module) or not function.isidentifier():
            raise InputError(
                f'{key} must name a function of model.file, as in file = "model.py" and function = "forward"; or one '
                f'of an installed module, as "package.module:forward". It is {name!r}.'
            )
        self._key = key
        self._file = file
        self._module = module
        self._name = function
        if not module:  # Read once, so that an edit during a run reaches no new process or worker.
            size_of(Path(str(file)), "file of model.file,")
        self._source = b"" if module else Path(str(file)).read_bytes()
        self._function: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        return self._loaded()(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load the function in another process, before any call is timed. An error waits for the call."""
        vars(self).update(state)
        with suppress(InputError):
            self._loaded()

    def _loaded(self) -> Callable[..., Any]:
        if self._function is None:
            where = self._module or str(self._file)
            try:
                module = importlib.import_module(where) if self._module else _module_in(Path(where), self._source)
            except (Exception, SystemExit) as error:
                lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == where]
                place = f"{where}, line {lines[-1]}" if lines else where
                raise InputError(f"{self._key}: loading {place} raised {type(error).__name__}: {error}.") from error
            if not callable(function := getattr(module, self._name, None)):
                known = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
                raise InputError(f"{self._key}: {where} has no function {self._name}. {suggest(self._name, known)}")
            self._function = function
        return self._function


def _module_in(path: Path, source: bytes) -> ModuleType:
    """Run a file's source as a module, which may import the modules beside it."""
    name = f"_nnmcmc_model_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
