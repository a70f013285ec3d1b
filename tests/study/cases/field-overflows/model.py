line = open("deck.txt").read()
load, base = float(line[:8]), float(line[8:16])  # FORMAT(2F8.0)
open("result.csv", "w").write(
    "time,y\n" + "".join(f"{t},{base + load * t / 1000}\n" for t in range(13))
)
