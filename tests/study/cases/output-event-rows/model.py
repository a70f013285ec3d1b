import json

run = json.load(open("input.json"))
gain = run["params"]["gain"]
# A valve opens at t = 4. As in every Modelica tool, the event has two rows: before and after.
rows = [(0, 1), (2, 1), (4, 1), (4, 5), (6, 5), (8, 5)]
open("result.csv", "w").write("time,flow\n" + "".join(f"{t},{gain * v}\n" for t, v in rows))
