from cluster.hosts import Network


def test_that_a_host_computes_with_the_kernels_that_the_test_does(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_L2_SIZE", "512")
    with Network(tmp_path) as network:
        assert network.host("laptop", 2).run("echo $OPENBLAS_L2_SIZE").stdout == "512\n"
