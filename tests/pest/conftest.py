"""A small PEST case on disk: y = level × exp(−rate × t) + base + twin, run by awk."""

import numpy as np
import pytest

PROGRAM = """#!/bin/sh
awk 'NR == 1 { a = $1; b = $2 } NR == 2 { c = $1 + $2 }
END { print "RESULTS"; for (t = 1; t <= 8; t++) printf "%d, %.10E\\n", t, a * exp(b * t) + c }
' sim.in > sim.out
"""
DAYS = range(1, 9)
VALUES = 10 * np.exp(-0.2 * np.array(DAYS)) + 3 + 0.05 * np.random.default_rng(1).normal(size=8)
OBSERVED = [
    (f"Y_202001{day:02}", round(value, 4) if day < 7 else -9999, 20 * (day < 7), "heads")
    for day, value in zip(DAYS, VALUES.tolist(), strict=True)
]
PARAMETERS = """level log factor 8 2 32 g 1 0 1
RATE none relative 0.25 0.05 0.45 g -1.0D0 0 1
base fixed relative 1 0 0 g 1 1 1
twin tied factor 0.8 0 9 g 1 0 1
"""
CLASSIC = f"""pcf
* control data
restart estimation
4 8 1 1 2
1 1 double point
* parameter groups
g relative 0.01 0 switch 2 parabolic
* parameter data
{PARAMETERS}twin level
* observation groups
heads
* observation data
{"".join(" ".join(map(str, row)) + chr(10) for row in OBSERVED)}* model command line
run.sh
* model input/output
sim.tpl sim.in
sim.ins sim.out  # a comment
* prior information
pi1 1.0 * log(level) = 1
& 2.0 regul
++ies_num_reals(50) tpl_force_decimal(true)
"""
VERSION_2 = """pcf version=2
* control data keyword
noptmax 3
* parameter data external
parameters.csv
* observation data external
observations.txt sep w missing_values none
* model command line
./run.sh
* model input
sim.tpl sim.in
* model output
sim.ins sim.out
"""
FILES = {
    "run.sh": PROGRAM,
    "sim.tpl": "ptf ~\n~  level       ~ ~ Rate         ~\n~base~ ~twin          ~\n",
    "sim.ins": "pif @\n@RESULTS@\n" + "".join(f"l1 @,@ !y_202001{day:02}!\n" for day in DAYS),
    "classic.pst": CLASSIC,
    "two.pst": VERSION_2,
    "parameters.csv": "name,transform,parchglim,value,parlbnd,parubnd,group,scale,offset,dercom,"
    + "partied\n"
    + PARAMETERS.replace(" ", ",").replace("\n", ",\n")[:-1]
    + "level\n",
    "observations.txt": "obsnme obsval weight obgnme standard_deviation\n"
    + "".join(" ".join(map(str, row)) + " none\n" for row in OBSERVED),
}


@pytest.fixture
def case(tmp_path):
    (folder := tmp_path / "case").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder
