import json
import math

run = json.load(open("input.json"))
k = run["params"]["k"]
open("result.csv", "w").write(
    "time,y\n" + "".join(f"{t},{10 * math.exp(-k * t)}\n" for t in [0, 5, 10])
)
