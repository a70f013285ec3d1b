"""A model that is one Python function."""

import importlib
import importlib.util
import os
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import Signature, signature
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, suggest
from smud_ray.forward.model import MemberError
from smud_ray.forward.models.deadline import Overtime, deadline
from smud_ray.forward.models.numba_cache import separate_numba_cache
from smud_ray.forward.node_failures import refuse_full_disk
from smud_ray.settings.model import ModelSettings
from smud_ray.study.timeline import Forcing

_PACKAGE = Path(__file__).parents[2]
_STANDARD_LIBRARY = f"{Path(os.__file__).parent}{os.sep}"


@dataclass(frozen=True)
class FunctionModel:
    """The function, or where to import it. Each process imports it once for each `token`.

    Attributes:
        restart: If false, it is called with no state, and with the `schedule` if it takes one.
        expendable: Whether this process may be ended to enforce the timeout.
    """

    source: str | Callable[..., Any]
    folder: Path
    timeout: float | None = None
    restart: bool = True
    stochastic: bool = False
    takes_schedule: bool = False
    expendable: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, settings: ModelSettings, folder: Path, forced: bool = False) -> Self:
        model = cls(
            settings.python or "", folder, settings.timeout, settings.restart, settings.stochastic
        )
        with model.ready():
            try:
                arguments = signature(model.function())
                if not settings.restart and "schedule" in arguments.parameters:
                    model = replace(model, takes_schedule=True)
                if settings.stochastic and not _takes(arguments, "rng"):
                    raise InputError(
                        f"{model.label} has no argument `rng`, which it gets with `stochastic = "
                        "true`. Add it as the last one, and draw every random number from it."
                    )
                named = ["schedule"] * model.takes_schedule + ["rng"] * settings.stochastic
                arguments.bind(*range(4 + forced), **dict.fromkeys(named))
            except TypeError:
                cure = (
                    "five arguments, which it needs with [forcing]. Define it as "
                    "`def advance(params, state, t0, times, forcing)`."
                    if forced
                    else "four arguments. Define it as `def advance(params, state, t0, times)`. "
                    "It gets a fifth only if the study has a [forcing] table."
                )
                raise InputError(f"{model.label} does not take {cure}") from None
            except InputError:
                raise
            except ValueError:
                pass  # A compiled function may have no signature to check.
        return model

    @property
    def label(self) -> str:
        if isinstance(self.source, str):
            return self.source
        return getattr(self.source, "__qualname__", type(self.source).__name__)

    def file(self) -> Path | None:
        """Its file, if it is named by one."""
        place = self.source.rpartition(":")[0] if isinstance(self.source, str) else ""
        return self.folder / place if place.endswith(".py") else None

    def own_files(self) -> list[Path]:
        """Its file, and the modules that it has imported from beside that."""
        self.function()
        return _IMPORTS.files if isinstance(self.source, str) else []

    def function(self) -> Callable[..., Any]:
        return _IMPORTS.load(self) if isinstance(self.source, str) else self.source

    @contextmanager
    def ready(self) -> Iterator[None]:
        """Import the model, work in the study's folder, and keep its prints off the results."""
        with (
            chdir(self.folder if self.folder.is_dir() else "."),
            _stdout_to_stderr(),
            separate_numba_cache(self.file()),
        ):
            self.function()
            yield

    def __call__(
        self,
        params: Mapping[str, Any],
        state: Any,
        t0: float,
        times: Floats,
        forcing: Forcing | None = None,
        seed: int = 1,
    ) -> tuple[Mapping[str, Any], Any]:
        function = self.function()
        if self.takes_schedule:
            function = partial(function, schedule=state)
        if self.stochastic:
            function = partial(function, rng=np.random.default_rng(seed))
        state = state if self.restart else None
        given = (params, state, t0, times, *([] if forcing is None else [forcing.as_dict()]))
        try:
            if self.timeout is None:
                return function(*given)  # type: ignore[no-any-return]
            with deadline(self.timeout, self.expendable):
                return function(*given)  # type: ignore[no-any-return]
        except Overtime:
            raise MemberError(f"it ran past the timeout of {self.timeout:g} s") from None
        except (Exception, SystemExit) as error:
            refuse_full_disk(error)
            reason = f"it raised {type(error).__name__}: {error}"[:500]
            raise MemberError(reason, _own_lines(error)) from None


def _takes(arguments: Signature, name: str) -> bool:
    return any(
        key == name or each.kind is each.VAR_KEYWORD for key, each in arguments.parameters.items()
    )


class _Imports:
    """The model that this process imported last, and the modules it brought from its folder."""

    def __init__(self) -> None:
        self.token = ""
        self.function: Callable[..., Any] = print
        self.home: Path | None = None
        self.known: set[str] = set()
        self.files: list[Path] = []

    def load(self, model: FunctionModel) -> Callable[..., Any]:
        if model.token != self.token:
            self._forget()
            place, _, name = model.label.rpartition(":")
            file = model.file()
            self.home, self.known = file.parent if file else model.folder, set(sys.modules)
            sys.path.insert(0, str(self.home))
            with separate_numba_cache(file):
                module = _import(place, file)
            if not callable(getattr(module, name, None)):
                names = [key for key, value in vars(module).items() if callable(value)]
                hint = suggest(name, names) if names else "Define it there."
                raise InputError(f"{file or place} has no function {name!r}. {hint}")
            self.token, self.function = model.token, getattr(module, name)
            files = {getattr(module, "__file__", None), *self._own_modules(self.home).values()}
            self.files = sorted(map(Path, filter(None, files)))
        return self.function

    def _forget(self) -> None:
        """Workers outlive a run, and the next study may have other files of the same names."""
        if self.home is None:
            return
        if str(self.home) in sys.path:
            sys.path.remove(str(self.home))
        for name in self._own_modules(self.home):
            del sys.modules[name]
        self.token, self.home = "", None
        importlib.invalidate_caches()

    def _own_modules(self, home: Path) -> dict[str, str]:
        own = {}
        for name in set(sys.modules) - self.known:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__") or ""
            top = home / name.partition(".")[0]
            if file == f"{top}.py" or file.startswith(f"{top}{os.sep}"):
                own[name] = file
        return own


_IMPORTS = _Imports()


def _import(place: str, file: Path | None) -> ModuleType:
    if file and not file.is_file():
        raise InputError(
            f"The model's file {file} does not exist. Correct `python` under [model]; "
            "its path is relative to the study file."
        )
    try:
        if file is None:
            return importlib.import_module(place)
        # The name is the same in every process, so that pickled states find their classes.
        spec = importlib.util.spec_from_loader(f"_smud_model_{file.stem}", None, origin=str(file))
        module = importlib.util.module_from_spec(spec)  # type: ignore[arg-type]
        module.__file__ = str(file)
        sys.modules[module.__name__] = module
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The model {file or place} does not import: {type(error).__name__}: {error}\n"
            f"{_own_lines(error)}\nMend that, or install what it needs.".replace("\n\n", "\n")
        ) from None
    return module


def _own_lines(error: BaseException) -> str:
    """The last frames of an error that are the user's code, not ours or a library's."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((f"{_PACKAGE}{os.sep}", "<frozen"))
        and "importlib" not in frame.filename
    ]
    own = [
        frame
        for frame in frames
        if "-packages" not in frame.filename and not frame.filename.startswith(_STANDARD_LIBRARY)
    ] or frames
    return "\n".join(
        f"  {frame.filename}, line {frame.lineno}, in {frame.name}\n    {frame.line}"
        for frame in own[-4:]
    )


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
