"""Estimation one packet at a time, for programs that receive the data themselves."""

import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, Self

import pandas as pd

from smud_ray.errors import InputError
from smud_ray.result import Result
from smud_ray.runtime.coordinator.host import Host
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.experiment_feed import ExperimentFeed
from smud_ray.session.experiment_forecasts import Horizons, Names, refuse_names
from smud_ray.session.forecasting import Horizon, Source, Sources, each_of, model_times
from smud_ray.session.intake import no_data
from smud_ray.store.reader import window_entry
from smud_ray.study.channels import channels_of
from smud_ray.study.forcing import require
from smud_ray.study.revisions import when
from smud_ray.study.study import Study, spec_of
from smud_ray.study.windows import cut


class Estimator:
    """Takes packets of rows, and keeps the estimate up to date. Use it in a `with` block.

    Args:
        study: A `Study`, or the path of one. Its `file` and `window` are not used.
        seed: 0 unless given, or the seed of the run in `out`.
        out: A run folder to write, or to continue. None keeps nothing on disk.
        address: A Ray cluster, or "inline" to run in this process.
    """

    def __init__(
        self,
        study: Study | str | os.PathLike[str],
        seed: int | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
        address: str | None = None,
    ) -> None:
        self._run = Assimilation(spec_of(study), out, seed, address)
        self._closed = False
        self._reads_forcing = True  # from the study's file, until some is handed in

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._closed = True
        self._run.__exit__(*error)

    def close(self) -> None:
        """End the coordinator and unlock the run folder. `result` stays readable."""
        self.__exit__(None, None, None)

    @property
    def result(self) -> Result:
        """All windows so far."""
        if not self._closed:
            self._run.writer.start()
        return Result(self._run.files)

    def assimilate(self, packet: pd.DataFrame, forcing: Source | None = None) -> dict[str, Any]:
        """Take new rows as one window, and return that window's entry in the summary.

        Args:
            forcing: More rows of forcing, with the columns that `[forcing]` names. Without it,
                they come from the packet, from earlier calls, or from the study's file.
        """
        run = self._open()
        if not isinstance(packet, pd.DataFrame):
            raise InputError(f"A packet is a DataFrame of new rows, not {type(packet).__name__}.")
        position, run.writer.warnings = run.writer.position, []
        if isinstance(run.feed, ExperimentFeed):
            joint = run.feed.handed_in(packet, forcing, run.setup, run.writer, run.channels_in)
            [record] = run.advance([joint])
            return window_entry(record)
        if feed := run.feed.forcing if forcing is None else require(run.feed.forcing):
            forcing = packet if forcing is None and feed.is_in(packet) else forcing
            self._reads_forcing &= forcing is None
            if forcing is not None or (self._reads_forcing and feed.has_file):
                feed.read(forcing, position)
        rows, observed = run.read(packet)
        if observed is None or not len(observed.readings):
            raise no_data(run.study, "The packet")
        if (first := observed.readings.time[0]) <= position.time and position.windows:
            raise InputError(
                f"The packet has a row at {when(first, run.clock)}, but data up to "
                f"{when(position.time, run.clock)} are already in. Pass only later rows."
            )
        packets = cut(observed.readings, None, run.study.limits, position, float(rows.times[-1]))
        if feed:
            feed.review_steps(packets[0].times[-1])
        [record] = run.advance(packets)
        return window_entry(record)

    def forecast(
        self,
        times: Iterable[Any],
        forcing: Sources | None = None,
        *,
        set: Mapping[str, Any] | None = None,
        above: float | None = None,
        below: float | None = None,
        experiment: Names = None,
    ) -> pd.DataFrame:
        """What readings at later model times or dates would show. The estimate is not changed.

        Args:
            forcing: Other forcing for the times to come, for this forecast alone. A list is an
                ensemble, whose members are equally likely.
            set: Values that some parameters have from now on, for this forecast alone.
            above, below: A level. It adds the columns `probability`, of a reading beyond it at
                that time, and `ever`, of one at any of the times up to then.
            experiment: Of several, those to forecast; all unless given. One may be new.

        Returns:
            A row for each time and output: `time`, `output`, `mean`, `low`, `high` and `median`.
        """
        return self._horizon(times, forcing, experiment).forecast(set, above, below)

    def trajectories(
        self,
        times: Iterable[Any],
        count: int = 1000,
        forcing: Sources | None = None,
        *,
        set: Mapping[str, Any] | None = None,
        experiment: Names = None,
    ) -> pd.DataFrame:
        """Equally likely futures, of which `forecast` is the summary. It has the same arguments.

        Returns:
            A row for each draw, time and output: `draw`, `time`, `output`, the model's `value`, a
            noisy `reading`, and a column for each parameter.
        """
        return self._horizon(times, forcing, experiment).trajectories(count, set)

    def advise(
        self,
        times: Iterable[Any],
        names: str | Iterable[str] | None = None,
        forcing: Source | None = None,
        pick: int | None = None,
        *,
        experiment: Names = None,
    ) -> pd.DataFrame:
        """Rank the readings that could be taken at later model times or dates.

        Args:
            names: The parameters to narrow, or all of them.
            forcing: Other forcing for the times to come.
            pick: Give only so many readings, chosen to be taken together. Each `gain` is then
                what that reading adds to those above it.

        Returns:
            A row for each time and column, best first: `time`, `output`, `column`, and `gain`,
            the share of the parameters' variance that this one reading would remove.
        """
        return self._horizon(times, forcing, experiment).advise(names, pick)

    def _horizon(
        self, times: Iterable[Any], forcing: Sources | None, names: Names
    ) -> Horizon | Horizons:
        run = self._open()
        if isinstance(run.feed, ExperimentFeed):
            return Horizons.of_run(run, run.feed, times, forcing, names)
        refuse_names(names)
        now, known = run.writer.position, run.writer.channels
        wanted = model_times(times, run.clock, now.time)
        timelines = [
            run.feed.ahead(wanted[-1], now, each, reread=self._reads_forcing)
            for each in each_of(forcing)
        ]
        # Before the first packet, nothing says which outputs will be observed.
        channels = (
            known
            or channels_of(run.study.observations)
            or run.setup.all_channels(wanted, timelines[0].forcing)
        )

        def connect() -> AbstractContextManager[Host]:
            kept = known and not run.edited()
            return nullcontext(run.host) if kept else closing(run.open_host(channels))

        own = forcing is None
        return Horizon(run.setup, run.files, channels, now, wanted, timelines, connect, own)

    def _open(self) -> Assimilation:
        if self._closed:
            raise InputError("This Estimator is closed. Make a new one, with the same `out`.")
        return self._run
