"""The manual's commands and snippets run, and its links lead somewhere."""

import re
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from seqstan.cli import main
from seqstan.simulation import effort

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LIGHT = {"futures": 100, "most_futures": 2000, "first_fits": 24, "near_fits": 24, "check_fits": 100}


def text_of(page):
    return page.read_text(encoding="utf-8")


def each(pages):
    names = [page.relative_to(ROOT).as_posix() for page in pages]
    return pytest.mark.parametrize("page", pages, ids=names)


def run_command(words, monkeypatch):
    assert words[0] in ("seqstan", "scripts/run"), f"mark this block as not run: {words}"
    monkeypatch.setattr(sys, "argv", words)
    with pytest.raises(SystemExit) as stopped:
        main()
    assert not stopped.value.code, words


@pytest.mark.slow
@each([page for page in PAGES if BLOCK.search(text_of(page))])
def test_commands_and_snippets_run(page, tmp_path, monkeypatch):
    for tier, trials in (("_SUMS", 4000), ("_VECTORISED", 2000), ("_ONE_BY_ONE", 300)):
        light = replace(getattr(effort, tier), trials=trials, **LIGHT)
        monkeypatch.setattr(effort, tier, light)
    monkeypatch.setattr(effort, "_LEAST_FALSE_SUCCESSES", 1)
    monkeypatch.setattr("seqstan.planning.bracket._CLOSE_ENOUGH", 0.1)
    monkeypatch.setattr("seqstan.planning.bracket._WORTH_A_SCAN", 1)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if words := shlex.split(line, comments=True):
                run_command(words, monkeypatch)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text_of(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []
