import os
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
from study.random_tables import random_case

from smud_ray import InputError, Study
from smud_ray.forward.model import MemberError
from smud_ray.forward.models.command import CommandModel
from smud_ray.forward.program.readout import Earlier
from smud_ray.study.forcing import ForcingFeed
from smud_ray.study.packets import Channel
from smud_ray.study.study import spec_of

TABLES = int(os.environ.get("SMUD_TEST_TABLES", 600))
PRIOR = {"a": {"uniform": [0, 1]}}


def cured(attempt, case):
    """What `attempt(cures)` gives, and whether the settings that an error names were needed."""
    cures = {}
    while True:
        try:
            return attempt(cures), bool(cures)
        except (InputError, MemberError) as error:
            named = [key for key in case.cures if f"{key} = " in str(error) and key not in cures]
            if "ambiguous" not in str(error) or not named:
                raise
            cures[named[0]] = case.cures[named[0]]


@contextmanager
def noted(seed, case):
    try:
        yield
    except (InputError, MemberError, AssertionError) as error:
        error.add_note(f"seed {seed}: {case.settings}\n{case.content!r:.1500}")
        raise


def written(case, path):
    if isinstance(case.content, pd.DataFrame):
        case.content.to_parquet(path)
    else:
        path.write_bytes(case.content.encode() if isinstance(case.content, str) else case.content)
    return path.name


def as_table(case):
    """The times, and a column of values for each channel."""
    times = sorted({time for time, _, _ in case.expected})
    values = np.full((len(times), len(case.settings["columns"])), np.nan)
    for time, channel, value in case.expected:
        values[times.index(time), channel] = value
    return np.array(times, float), values


@pytest.mark.parametrize("part", range(4))
def test_that_a_random_table_reads_back_equal_or_is_refused_as_ambiguous(read, part):
    seeds, refused = range(part, TABLES, 4), 0
    for seed in seeds:
        case = random_case(seed)
        with noted(seed, case):
            found, asked = cured(partial(as_observations, read, case), case)
            rows = zip(found.times, found.readings.channel, found.values, strict=True)
            np.testing.assert_allclose(sorted(rows), case.expected, rtol=1e-12)
            assert found.missing == case.missing
        refused += asked
    assert refused < len(seeds) / 5


def as_observations(read, case, cures):
    return read(case.content, **case.settings, **cures)


def as_forcing(folder, case, cures):
    own = case.settings | cures | {"file": written(case, folder / "weather")}
    clock = {"start": own.pop("start")} if "start" in own else {}
    study = Study(print, PRIOR, clock, forcing=own, folder=folder)
    feed = ForcingFeed(spec_of(study), None, lambda _: None)
    feed.read()
    return feed.known.time, feed.known.values


def as_output(folder, case, cures, named=True):
    own = case.settings | cures | ({"thousands": case.thousands} if case.thousands else {})
    own |= {"thousands": " "} if case.thousands.isspace() else {}
    columns, clock = own.pop("columns"), {"start": own.pop("start")} if "start" in own else {}
    if not named:
        del own["time"]
    (folder / "run").mkdir(exist_ok=True)
    file = written(case, folder / "run" / "result")
    study = Study({"command": ["true"], "output": file, "output_format": own}, PRIOR, clock)
    channels = tuple(Channel(str(column), None, name) for name, column in columns.items())
    times = as_table(case)[0]
    found = CommandModel.of(spec_of(study), channels, None).readout.read(
        folder / "run", [Earlier()], 0, times
    )
    return times, np.column_stack(list(found.outputs.values()))


@pytest.mark.parametrize("role", [as_forcing, as_output])
def test_that_a_random_table_reads_back_equal_as_forcing_and_as_output(tmp_path, role):
    seeds, refused = range(TABLES // 4), 0
    for seed in seeds:
        case = random_case(seed, replicates=False, gaps=role is as_output)
        with noted(seed, case):
            found, asked = cured(partial(role, tmp_path, case), case)
            for ours, theirs in zip(found, as_table(case), strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-12)
        refused += asked
    assert refused < len(seeds) / 5


def test_that_an_output_whose_time_is_not_named_never_reads_back_different(tmp_path):
    seeds, refused = range(TABLES // 4), 0
    for seed in seeds:
        case = random_case(seed, replicates=False)
        with noted(seed, case):
            try:
                (_, values), _ = cured(partial(as_output, tmp_path, case, named=False), case)
            except MemberError:
                refused += 1
            else:
                np.testing.assert_allclose(values, as_table(case)[1], rtol=1e-12)
    assert refused < len(seeds) / 4
