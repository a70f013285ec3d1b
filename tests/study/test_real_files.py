import itertools
from datetime import date

import pytest
from decay import edit
from study import hymod

import smud_ray as smud
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.following import arrivals
from smud_ray.settings.limits import Limits
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.observations import open_rows
from smud_ray.study.study import spec_of

GAUGE = (["Date", "Time (GMT)"], "Verified (m)")
FILES = {
    "flu/influenza_england_1978_school.csv": ("date", "in_bed", 14, 0, 1559),
    "italy/dpc-covid19-ita-andamento-nazionale.csv": (
        "data",
        "totale_ospedalizzati",
        1781,
        0,
        13764265,
    ),
    "noaa/CO-OPS_8518750_wl_Sandy_NYC.csv": (*GAUGE, 1200, 0, -39.625),
    "noaa/CO-OPS_8665530_wl_Idalia_Charleston_SC.csv": (*GAUGE, 1199, 1, -642.233),
    "usgs/RDB1Example.txt": ("datetime", "01_00060_00003", 31, 0, 11897),
    "hymod/hymod_input.csv": ("Date", "Discharge[ls-1]", 1461, 366, 13755.0217),
    "tclab/tclab_step_test.csv": ("Time", "T1", 901, 0, 49313.86),
    "tclab/tclab_sine_test_5min_period.csv": ("Time", "T1", 901, 0, 49731.8),
    "adcirc/fort.61": ("time", "station_1", 86, 0, -0.35506909),
}


@pytest.mark.parametrize("file", FILES)
def test_that_public_files_need_no_setting(real_data, file):
    time, column, count, missing, total = FILES[file]
    start = -1 if time in ("time", "Time") else date(1970, 1, 1)
    settings = ObservationSettings(file=file, time=time, start=start, columns={"y": column})
    rows = open_rows(settings, real_data, Limits())
    observed = rows.observe(rows.channels(None))
    assert (len(observed.readings), observed.missing, observed.left_out) == (count, missing, 0)
    assert observed.readings.value.sum() == pytest.approx(total, rel=1e-7)
    assert not observed.warnings


@pytest.mark.parametrize("lags", [None, [0, 9000, 0, -3000, 20_000, 0, 5000]])
def test_that_hymod_in_pieces_gives_the_numbers_of_the_whole(real_data, tmp_path, lags):
    """With `lags`, the forcing is a copy of the file that is so many bytes behind."""
    study, data, copy = hymod.write_study(tmp_path, real_data), "hymod.csv", "weather.csv"
    whole, content = smud.run(study, address="inline").to_dict(), (tmp_path / data).read_bytes()
    assert (len(whole["windows"]), whole["windows"][-1]["status"]) == (4, "accepted")
    if lags:
        edit(study, f'[forcing]\nfile = "{data}"', f'[forcing]\nfile = "{copy}"')
    pieces = zip(itertools.count(2501, 2501), itertools.cycle(lags or [0]))

    def grow():
        size, lag = next(pieces)
        (tmp_path / data).write_bytes(content[:size])
        (tmp_path / copy).write_bytes(content[: max(size - lag, 100)])

    grow()
    with Assimilation(spec_of(study), tmp_path / "run", None, "inline") as live:
        for packets in arrivals(live):
            list(live.advance(packets))
            grow()
    assert smud.open_run(tmp_path / "run").to_dict() == whole
