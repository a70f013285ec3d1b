"""Reads the manual's pages, and does what their code blocks say.

A page's blocks run in order, in one folder that starts as the flu example.

| block | what is done |
| --- | --- |
| any, with `title="FILE"` | written to that file; a study is also run, unless its page runs it |
| `python` | executed, in one namespace for the page |
| `toml` | loaded as a study, laid over the folder's `study.toml` if it is only a part of one |
| `sh` | `cd` and `smud` lines are executed; those that `_is_illustration` are only checked |
| `json` | parsed |
| any, with `no-run` | only parsed; for code that needs a cluster or files of the reader's own |
"""

import json
import os
import re
import shlex
import tomllib
from dataclasses import dataclass
from pathlib import Path

import typer
from markdown_it import MarkdownIt

import smud_ray as smud
from smud_ray import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TABLES = ("alerts", "model", "parameters", "observations", "method", "limits", "forcing")


@dataclass(frozen=True)
class Block:
    language: str
    title: str | None
    runs: bool
    text: str
    line: int


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    for token in tokens(page):
        if token.type == "fence":
            words, title = token.info.split() or [""], re.search('title="(.+?)"', token.info)
            runs = "no-run" not in words
            yield Block(words[0], title and title[1], runs, token.content, token.map[0] + 1)


def links(page):
    inline = (child for token in tokens(page) for child in token.children or ())
    targets = (child.attrGet("href") or child.attrGet("src") for child in inline)
    return [target for target in targets if target and "://" not in target]


def anchors(page):
    """As GitHub makes them from the headings."""
    parsed = tokens(page)
    titles = (parsed[i + 1].content for i, each in enumerate(parsed) if each.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def follow(page):
    """Do what the page says, in the working directory."""
    namespace, all_blocks = {"__name__": "__main__"}, list(blocks(page))
    code = "".join(block.text for block in all_blocks if block.language in ("sh", "python"))
    studies = []
    for block in all_blocks:
        try:
            if block.title:
                path = Path(block.title).absolute()
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(block.text, encoding="utf-8")
                whole = block.language == "toml" and _is_whole(tomllib.loads(block.text))
                studies += [path] * (whole and block.runs and block.title not in code)
            _do(block, page, namespace)
        except Exception as error:
            error.add_note(f"in the block at line {block.line} of {page}")
            raise
    for path in studies:
        assert smud.run(path).to_dict()["windows"]


def _do(block, page, namespace):
    if block.language == "python":
        compiled = compile("\n" * block.line + block.text, page, "exec")
        if block.runs and not block.title:
            exec(compiled, namespace)
    elif block.language == "toml":
        tables = tomllib.loads(block.text)
        if block.runs:
            _load(tables)
    elif block.language == "json":
        json.loads(block.text)
    elif block.language in ("sh", "bash") and not block.title:
        for line in block.text.replace("\\\n", " ").splitlines():
            if line.startswith(("smud ", "cd ")):
                _command(shlex.split(re.split(r" [|>&]", line)[0], comments=True), block.runs)


def _is_whole(tables):
    return {"model", "observations"} <= tables.keys()


def _load(tables):
    """A part may add to the study's tables or replace them; bare keys may be of any table."""
    base = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
    parts = [tables] if tables.keys() <= set(TABLES) else [{name: tables} for name in TABLES]
    merged = [{name: base.get(name, {}) | table for name, table in p.items()} for p in parts]
    errors = []
    for study in [tables] if _is_whole(tables) else [base | part for part in merged + parts]:
        try:
            return smud.Study(**study)
        except smud.InputError as error:
            errors.append(error)
    raise ExceptionGroup("the block is no study, and no part of one", errors)


def _is_illustration(words):
    """It has a placeholder such as DIR, needs a cluster, never ends, or takes a demo's time."""
    if "--address" in words and "inline" not in words:
        return True
    return any(re.match(r"\[?[A-Z]+\b|\[|--follow|s3://|demo$|submit$", word) for word in words)


def _command(words, runs):
    if words[0] == "cd":
        if runs and Path(words[1]).is_dir():
            os.chdir(words[1])
        return
    group = typer.main.get_command(cli.app)
    command = group if words[1].startswith("-") else group.commands[words[1]]
    known = {"--help", *(option for each in command.params for option in each.opts)}
    assert set(re.findall(r"(?<![\w-])--[\w-]+", " ".join(words))) <= known
    if runs and not _is_illustration(words):
        assert cli.execute(words[1:]) == 0, shlex.join(words)
