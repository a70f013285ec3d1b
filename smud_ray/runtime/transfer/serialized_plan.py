"""Carries a plan, with the user's model in it, to processes and nodes that do not know it."""

import os
import sys
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import ray
from ray import cloudpickle

from smud_ray.errors import InputError
from smud_ray.forward.job import Runner
from smud_ray.forward.models.function import FunctionModel
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.transfer.file_sync import FileSync
from smud_ray.settings.model import ModelSettings
from smud_ray.study.study_files import StudyFiles, beneath

_opened: dict[str, Plan] = {}


@dataclass(frozen=True)
class SerializedPlan:
    """A pickled plan. `origin` is the node that has the study's files, once Ray is running."""

    token: str
    search_path: tuple[str, ...]
    payload: bytes
    study_files: StudyFiles
    origin: str | None = None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        model: Any = plan.runner.model
        study_files = StudyFiles.of(plan.settings, model.folder)
        with ExitStack() as cleanup:
            if isinstance(model, FunctionModel):
                plan = _with_model(plan, expendable=True)
                module = sys.modules.get(getattr(model.source, "__module__", ""))
                file = getattr(module, "__file__", None)
                # Workers can import what is installed. The user's own module goes along whole.
                if module and file and "-packages" not in file:
                    cloudpickle.register_pickle_by_value(module)
                    cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
                    study_files = replace(study_files, code=(Path(file).resolve().parent,))
            try:
                payload = cloudpickle.dumps(plan)
            except Exception as error:
                raise InputError(
                    f"{model.label} cannot be sent to workers: {error}. Put it in a file and name "
                    'that, as in python = "model.py:advance", or use the address "inline".'
                ) from None
        return cls(uuid.uuid4().hex, tuple(map(os.path.realpath, sys.path)), payload, study_files)

    @classmethod
    def for_trial(cls, runner: Runner, settings: ModelSettings) -> Self:
        no_method: Any = None
        return cls.of(Plan(no_method, runner, settings, 0))

    def posted(self) -> Self:
        """A copy to send from this node. Its new token makes other nodes refresh their files."""
        return replace(self, token=uuid.uuid4().hex, origin=ray.get_runtime_context().get_node_id())

    def open(self) -> Plan:
        if self.token not in _opened:
            _opened.clear()
            _opened[self.token] = self._unpack()
        return _opened[self.token]

    def _unpack(self) -> Plan:
        copies = self.origin and FileSync(self.study_files, self.origin, self.token).receive()
        entries = [str(beneath(copies, Path(e))) if copies else e for e in self.search_path]
        sys.path += [entry for entry in entries if entry not in sys.path and Path(entry).exists()]
        plan: Plan = cloudpickle.loads(self.payload)
        if not copies:
            return plan
        source = getattr(plan.runner.model, "source", None)
        if isinstance(source, str) and Path(source).is_absolute():
            plan = _with_model(plan, source=str(beneath(copies, Path(source))))
        return _with_model(plan, folder=beneath(copies, self.study_files.folder))


def _with_model(plan: Plan, **changes: Any) -> Plan:
    model: Any = plan.runner.model
    return replace(plan, runner=replace(plan.runner, model=replace(model, **changes)))
