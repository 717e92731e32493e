"""A Word file says what the page says, in Word's own headings and tables."""

import io
import re
import shutil
import zipfile

import docx
import pytest
from docx.table import Table
from typer.testing import CliRunner

import seqstan
from seqstan.cli.app import app
from seqstan.report.base import TextTable
from seqstan.report.document import Code, Document
from seqstan.report.word import as_word
from tests.interim.trials import analyze, counts, design_of
from tests.report.pages import Page
from tests.report.runs import ONE_ARM
from tests.runs.specs import contents


def opened(content):
    return docx.Document(io.BytesIO(content))


def assert_same(content, html):
    """The two have the same letters in the same order, and the same structure."""
    file, page = opened(content), Page(re.sub("(?s)<(nav|title).*?</\\1>", "", html))
    texts = [
        "".join(cell.text for row in part.rows for cell in row.cells)
        if isinstance(part, Table)
        else part.text
        for part in file.iter_inner_content()
    ]
    letters = "".join("".join(texts).split()).replace("\N{MINUS SIGN}", "-")
    assert letters == "".join(page.text.split())
    tags, styles = [tag for tag, _ in page.elements], [p.style.name for p in file.paragraphs]
    assert [styles.count(f"Heading {level}") for level in (1, 2)] == [
        tags.count(tag) for tag in ("h2", "h3")
    ]
    rows = [[cell.text for cell in row.cells] for table in file.tables for row in table.rows[1:]]
    assert rows == [row for row in page.rows if row]
    assert all(table._tbl.xpath("w:tr[1]/w:trPr/w:tblHeader") for table in file.tables)
    assert file.element.xpath("//wp:docPr/@descr") == list(page.figures)


@pytest.mark.parametrize("name", ["own_model", "held"])
def test_a_run_and_a_sweep_are_the_same_in_word(html_of, request, name, tmp_path):
    path = seqstan.report(request.getfixturevalue(name), out=tmp_path / "design.DOCX")
    assert_same(path.read_bytes(), html_of(name))


def test_compared_runs_are_the_same_in_word(one_arm, survival, tmp_path):
    compared = seqstan.compare([one_arm, survival], out=tmp_path / "both.docx")
    assert_same((tmp_path / "both.docx").read_bytes(), compared.to_html())


def test_odd_characters_are_dropped_and_wide_tables_fit_the_page():
    wide = TextTable("", {f"Column {i}": ["a-long-unbroken-name" * 3] for i in range(9)})
    long = TextTable("", {"Key": ["a"], "Value": ["many words " * 40]})
    title = "a\x00\x1b\ud800\uffffb" + "c" * 300
    file = opened(as_word(Document(title, {"Part": [wide, long, Code("x\r\n  y")]})))
    assert file.paragraphs[0].text.startswith("a    b") and file.paragraphs[-1].text == "x\n  y"
    for table in file.tables:
        assert sum(column.width.mm for column in table.columns) == pytest.approx(170, abs=0.2)


def test_a_number_keeps_to_one_line_in_a_wide_font():
    table = TextTable("", {"n": ["170"], "Model": ["many words " * 40]})
    column = opened(as_word(Document("Title", {"Part": [table]}))).tables[0].columns[0]
    digit, margins = 0.636 * 9, 2 * 5.4  # points, in DejaVu Sans
    assert column.width.pt >= 3 * digit + margins


def test_no_line_of_prose_can_end_between_a_number_and_its_sign():
    prose, code = "A day-28 margin of -0.12 (-0.2 to 0) on 2026-01-05.", "lower = -0.12"
    file = opened(as_word(Document("Title", {"Part": [prose, Code(code)]})))
    expected = "A day-28 margin of \N{MINUS SIGN}0.12 (\N{MINUS SIGN}0.2 to 0) on 2026-01-05."
    assert [paragraph.text for paragraph in file.paragraphs[-2:]] == [expected, code]


def test_a_format_that_is_not_written_is_refused(one_arm, tmp_path):
    with pytest.raises(seqstan.InputError, match=r"ends in \.html or \.docx"):
        seqstan.report(one_arm, out=tmp_path / "design.pdf")
    with pytest.raises(seqstan.InputError, match="is for a trial's record"):
        seqstan.report(one_arm, out=tmp_path / "design.docx", open_session=True)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    spec = ONE_ARM | {
        "model": {"name": "binomial", "arms": ["zebramab", "control"]},
        "priors": {},
        "hypothesis": {"lower": 0.0},
        "scenarios": {"hoped": {"zebramab": 0.6, "control": 0.3}},
        "failure": None,
    }
    folder = tmp_path_factory.mktemp("word") / "trial"
    analyze(design_of(spec), counts(zebramab=(2, 4), control=(1, 4)), trial=folder)
    return folder


@pytest.mark.parametrize(("name", "flags"), [("report", []), ("open", ["--open-session"])])
def test_a_trials_folder_gives_both_of_its_reports(trial, name, flags, tmp_path):
    before, path = contents(trial), tmp_path / f"{name}.docx"
    ran = CliRunner().invoke(app, ["report", str(trial), "--out", str(path), *flags])
    assert ran.exit_code == 0 and contents(trial) == before
    assert_same(path.read_bytes(), (trial / f"{name}.html").read_text(encoding="utf-8"))
    assert ("unblinded" in docx.Document(path).sections[0].header.paragraphs[0].text) != bool(flags)
    with zipfile.ZipFile(path) as archive:
        assert any(b"zebramab" in archive.read(part) for part in archive.namelist()) != bool(flags)


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("../DMC_Open.docx", "would hold the closed report"),
        ("../blinded.html", "would hold the closed report"),
        ("open.html", "the trial's record keeps"),
        ("analysis-1.html", "the trial's record keeps"),
        (".", "the trial's record keeps"),
        (None, "add --out"),
    ],
)
def test_the_closed_report_never_passes_for_the_open_or_replaces_a_record(trial, out, message):
    before = contents(trial.parent)
    with pytest.raises(seqstan.InputError, match=message):
        seqstan.report(trial, out=out and trial / out)
    assert contents(trial.parent) == before


def test_an_edited_record_gives_no_report(trial, tmp_path):
    copy = shutil.copytree(trial, tmp_path / "trial")
    record = copy / "analysis-1.json"
    record.write_bytes(record.read_bytes().replace(b'"continue"', b'"success"'))
    with pytest.raises(seqstan.InputError, match="has changed since it was written"):
        seqstan.report(copy, out=tmp_path / "closed.docx")
