import numpy as np
import pytest

from smud_ray.settings.clock import Clock
from smud_ray.settings.limits import Limits
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.observations import open_rows

collect_ignore = ["cases"]


class Reading:
    """What a study makes of a file, as plain lists."""

    def __init__(self, settings, folder, limits, growing):
        self.rows = open_rows(settings, folder, limits, growing=growing)
        self.times = self.values = []
        if len(self.rows.times):
            self.observed = observed = self.rows.observe(self.rows.channels({"y": None}))
            self.readings, self.described = observed.readings, observed.described
            self.times, self.values = self.readings.time.tolist(), self.readings.value.tolist()
            self.missing, self.warnings = observed.missing, " ".join(observed.warnings)
        self._clock = Clock.of(settings)

    @property
    def dates(self):
        return np.datetime_as_string(self._clock.to_dates(self.times), "m").tolist()


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes, a path or a DataFrame. `y` names the column of values."""

    def read(content, y=None, limits=None, growing=False, **settings):
        if isinstance(content, str | bytes):
            data = content.encode() if isinstance(content, str) else content
            (content := tmp_path / "data.csv").write_bytes(data)
        settings = {"file": content, **({"columns": {"y": y}} if y else {}), **settings}
        return Reading(ObservationSettings(**settings), tmp_path, Limits(**limits or {}), growing)

    return read
