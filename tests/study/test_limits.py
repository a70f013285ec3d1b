import json
import subprocess
import sys

import pytest

from smud_ray import InputError
from smud_ray.settings.limits import Limits

CAPPED = "import json, benchmarks.limits as b; print(json.dumps(list(b.refusals())))"


def test_that_input_past_each_limit_is_refused_under_a_cap_on_memory(examples):
    command = [sys.executable, "-c", CAPPED]
    done = subprocess.run(command, cwd=examples.parent, stdout=subprocess.PIPE, check=True)
    refusals = json.loads(done.stdout)
    assert {key for _, key, _, _ in refusals} == set(Limits.model_fields)
    for what, key, message, _ in refusals:
        assert f"raise `{key}` under [limits]" in message, what


@pytest.mark.parametrize(
    ("key", "low", "enough"),
    [("file_megabytes", 1e-5, 1e-4), ("line_length", 11, 12), ("columns", 2, 3)],
)
def test_that_a_limit_can_be_raised(read, key, low, enough):
    text = "time,y,other\n1,2,3\n"
    with pytest.raises(InputError, match=f"data.csv.*`{key}`"):
        read(text, limits={key: low})
    assert read(text, limits={key: enough}).values == [2]
