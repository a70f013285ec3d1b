import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml
from cluster.hosts import ROOT
from ray.scripts import scripts

SCHEMA = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
AWS = yaml.safe_load((ROOT / "cluster.yaml").read_text())
LOCAL = yaml.safe_load((ROOT / "docs/clusters/local.yaml").read_text())
both = pytest.mark.parametrize("config", [AWS, LOCAL], ids=["aws", "local"])


def options_of_start(commands):
    return dict(re.findall(r" (--[\w-]+)=?(\S*)", commands[-1].partition("ray start")[2]))


@both
def test_that_it_passes_rays_schema(config):
    jsonschema.validate(config, SCHEMA)
    assert config["provider"].keys() <= SCHEMA["properties"]["provider"]["properties"].keys()


@both
def test_that_ray_start_knows_every_option(config):
    known = {name for option in scripts.start.params for name in option.opts}
    for node in ("head", "worker"):
        assert options_of_start(config[f"{node}_start_ray_commands"]).keys() <= known


@both
def test_that_the_head_runs_no_models_and_admits_no_stranger(config):
    head = options_of_start(config["head_start_ray_commands"])
    assert (head["--num-cpus"], head["--dashboard-host"]) == ("0", "127.0.0.1")
    assert config["auth_mode"] == "token"
    assert "security_group" not in config["provider"]


def test_that_spot_workers_scale_from_zero():
    spot = AWS["available_node_types"]["spot"]
    assert (spot["min_workers"], spot["max_workers"]) == (0, AWS["max_workers"])
    assert spot["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}


def test_that_a_worker_fits_the_quota_of_a_new_account_and_the_manual_names_that():
    small = AWS["available_node_types"]["small"]["node_config"]
    assert small["InstanceType"].endswith(".xlarge")  # 4 vCPUs, of 5
    assert small["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert "Spot Instance Requests" in (ROOT / "docs/clusters.md").read_text()


def test_that_ec2_knows_every_machine_setting():
    from botocore import session, validate

    request = session.get_session().get_service_model("ec2").operation_model("RunInstances")
    for kind in AWS["available_node_types"].values():
        settings = kind["node_config"] | {"MinCount": 1, "MaxCount": 1}
        validate.validate_parameters(settings, request.input_shape)
        assert settings["InstanceType"] in request.input_shape.members["InstanceType"].enum


def test_that_every_node_gets_this_checkout_with_dolfinx():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    [needed] = [each for each in project["dependencies"] if each.startswith("ray[")]
    oldest = needed.partition(">=")[2].partition(",")[0]
    assert AWS["docker"]["image"].startswith(f"rayproject/ray:{oldest}")
    assert {"heat", "netcdf"} <= project["optional-dependencies"].keys()
    for node in ("head", "worker"):
        assert "smud-ray[heat,netcdf]" in AWS[f"{node}_setup_commands"][0]
