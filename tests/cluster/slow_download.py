"""A download that lasts longer than Ray lets one last. It takes about ten minutes."""

import decay
from cluster.heads import start_head
from cluster.hosts import Network

# Each of 100 members has a state of 1 MB, which does not compress.
HEAVY = decay.MODEL.replace("else state", "else state[0]").replace(
    "float(path[-1])", "(float(path[-1]), np.random.default_rng(hash(level)).bytes(1_000_000))"
)


def test_that_a_checkpoint_of_100_mb_arrives_at_2_mbit_a_second(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("head", 10)
        start_head(host, "--num-cpus=1")
        decay.write_study(host.home / "large", count=3, model=HEAVY)
        host.relay(8266, 8265)(250_000)
        host.run("smud submit large --out run --address http://127.0.0.1:8266", seconds=900)
    [fetched] = (host.home / "run/checkpoints").iterdir()
    [original] = host.home.glob("smud-runs/*/run/checkpoints/*")
    assert fetched.stat().st_size > 100_000_000
    assert fetched.read_bytes() == original.read_bytes()
