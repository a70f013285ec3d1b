import datetime as dt
import json
import math

run = json.load(open("input.json"))
k, zero = run["params"]["k"], dt.datetime(2024, 7, 1)
rows = [(zero + dt.timedelta(hours=h), 10 * math.exp(-k * h / 24)) for h in range(74)]
open("result.csv", "w").write(
    "Date,Time,y\n" + "".join(f"{t:%Y-%m-%d,%H:%M:%S},{y}\n" for t, y in rows)
)
