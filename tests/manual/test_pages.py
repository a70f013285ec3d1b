import json
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest
import ray
from decay import command
from manual.pages import PAGES, ROOT, anchors, follow, links

import smud_ray as smud
from smud_ray.runtime.coordinator import actor
from smud_ray.runtime.coordinator.host import InlineHost


def named(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def scratch(tmp_path, examples, monkeypatch):
    """A copy of the flu example to work in, where every run is inline."""
    monkeypatch.chdir(shutil.copytree(examples / "flu", tmp_path / "flu"))
    monkeypatch.setattr(actor, "ActorHost", lambda plan, saved, _: InlineHost(plan, saved))
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("mark this block no-run"))


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_that_the_code_and_studies_of_a_page_run(page, scratch, capsys):
    follow(page)
    if page.name == "first-study.md":  # Its data were made with these values.
        last = smud.open_run("run").to_dict()["windows"][-1]["parameters"]
        assert last["share"]["mud"] == pytest.approx(0.4, abs=0.02)
        assert last["drainage"]["mud"] == pytest.approx(0.3, abs=0.02)
        read = json.loads(command(capsys, "check", "study.toml", "--json")[1])["observations"]
        said = "{count} values used and {missing} missing, at model times {first_time:g} to "
        assert f"{said}{{last_time:g}}".format(**read) in " ".join(page.read_text().split())


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\nimport smud_ray\nsmud_ray.no_such_name", AttributeError),
        ("toml\n[method]\nno_such_key = 1", ExceptionGroup),
        ("sh\nsmud run STUDY --no-such-option", AssertionError),
        ("sh\nsmud show no-such-folder", AssertionError),
        ("json\n{,}", ValueError),
    ],
)
def test_that_a_wrong_block_is_caught(block, error, scratch):
    Path("page.md").write_text(f"```{block}\n```\n")
    with pytest.raises(error, match="line 1 of page"):
        follow(Path("page.md"))


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("models/*/README.md"))], ids=named)
def test_that_links_lead_somewhere(page):
    for link in links(page):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_that_the_readme_leads_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) <= linked


def test_that_the_python_page_covers_every_public_name():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    members = [name for kind in (smud.Result, smud.Estimator) for name in vars(kind)]
    public = [name for name in (*smud.__all__, *members) if not name.startswith("_")]
    assert [name for name in public if name not in page] == []
