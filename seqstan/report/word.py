"""A document as a Word file, in named styles, so that a protocol's template can restyle it."""

import io
import re
from datetime import UTC, datetime
from typing import Any
from unicodedata import east_asian_width

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_BREAK
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from seqstan.report.base import TextTable
from seqstan.report.document import (
    Alert,
    Block,
    Bullets,
    Code,
    Document,
    Heading,
    NewPage,
    Plot,
    Verdict,
    present,
)
from seqstan.report.figures.pictures import picture

_PAGE, _MARGIN = (210, 297), 20  # A4, in millimetres
_SPARE = 1.25  # for a table that has the room, in case a wider font stands in for Calibri
_WIDTH, _TALLEST_FIGURE = _PAGE[0] - 2 * _MARGIN, 215
_LETTER, _PADDING = 1.7, 4.2  # a table's ordinary letter and a cell's margins, in millimetres
_LONGEST_WORD = 24  # letters; a longer one may be broken
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_NEGATIVE = re.compile(r"(?<=[\s(\[])-(?=\d)")
# Each style's size, and its space before and after, in points. And whether it is bold.
_STYLES = {
    "Normal": (10.5, 0, 6, False),
    "Title": (19, 0, 8, True),
    "Heading 1": (14, 14, 4, True),
    "Heading 2": (11.5, 10, 3, True),
    "Caption": (9, 2, 8, False),
    "Header": (8.5, 0, 0, True),
    "Footer": (8.5, 0, 0, False),
    "Figure": (10.5, 4, 0, False),
    "Table Title": (10, 6, 3, True),
    "Table Heading": (9, 2, 2, True),
    "Table Text": (9, 1, 1, False),
    "Table Note": (9, 3, 8, False),
    "Verdict": (14, 4, 6, True),
    "Alert": (10.5, 3, 6, False),
    "Code": (8, 0, 8, False),
}
_KEPT_WITH_NEXT = ("Figure", "Table Title", "Table Heading")


def as_word(document: Document) -> bytes:
    file = docx.Document()
    _define_styles(file)
    _lay_out_pages(file, document)
    file.add_paragraph(_clean(document.title), "Title")
    for block in present([Alert([document.audience]), *document.opening]):
        _add(file, block)
    for heading, blocks in document.sections.items():
        file.add_paragraph(_clean(heading), "Heading 1")
        for block in blocks:
            _add(file, block)
    stream = io.BytesIO()
    file.save(stream)
    return stream.getvalue()


def _clean(text: str) -> str:
    return _NOT_XML.sub(" ", text.replace("\r\n", "\n"))


def _element(tag: str, *children: Any, **attributes: object) -> Any:
    """A piece of Word's XML, for what python-docx has no method for."""
    made = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    made.extend(children)
    return made


def _define_styles(file: Any) -> None:
    for name, (size, before, after, bold) in _STYLES.items():
        if name not in file.styles:
            made = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
            made.base_style = file.styles["Normal"]
        style = file.styles[name]
        style.font.size, style.font.bold, style.font.color.rgb = Pt(size), bold, RGBColor(0, 0, 0)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
        if name in _KEPT_WITH_NEXT:
            spacing.keep_with_next = True
    file.styles["Normal"].font.name, file.styles["Code"].font.name = "Calibri", "Courier New"
    bar = _element("left", val="single", sz=24, space=6, color="D55E00")
    file.styles["Alert"].element.pPr.insert(0, _element("pBdr", bar))
    ruled = file.styles.add_style("Ruled Table", WD_STYLE_TYPE.TABLE)
    ruled.base_style = file.styles["Normal Table"]
    top, bottom, under = (
        _element(side, val="single", sz=6, color="000000") for side in ("top", "bottom", "bottom")
    )
    ruled.element.append(_element("tblPr", _element("tblBorders", top, bottom)))
    first_row = _element("tcPr", _element("tcBorders", under), _element("vAlign", val="bottom"))
    ruled.element.append(_element("tblStylePr", first_row, type="firstRow"))


def _lay_out_pages(file: Any, document: Document) -> None:
    """Every page has its number, and says who may read it."""
    section, about = file.sections[0], file.core_properties
    section.page_width, section.page_height = map(Mm, _PAGE)
    for side in ("left", "right", "top", "bottom"):
        setattr(section, f"{side}_margin", Mm(_MARGIN))
    section.header_distance = section.footer_distance = Mm(_MARGIN / 2)
    section.header.paragraphs[0].text = _clean(document.audience)
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.append(_element("fldSimple", _element("r"), instr="PAGE"))
    about.title, about.author, about.comments = _clean(document.title)[:255], "seqstan", ""
    about.created = about.modified = datetime.now(UTC)


def _add(file: Any, block: Block) -> None:
    if isinstance(block, TextTable):
        _add_table(file, block)
    elif isinstance(block, Plot):
        _add_figure(file, block)
    elif isinstance(block, Bullets | Alert):
        for text in filter(None, block.texts):
            file.add_paragraph(_clean(text), "Alert" if isinstance(block, Alert) else "List Bullet")
    elif isinstance(block, NewPage):
        file.paragraphs[-1].add_run().add_break(WD_BREAK.PAGE)
    elif isinstance(block, str):
        # Word may end a line at a hyphen, which would leave a margin of -0.12 to be read as 0.12.
        file.add_paragraph(_NEGATIVE.sub("\N{MINUS SIGN}", _clean(block)))
    else:
        style = {Heading: "Heading 2", Verdict: "Verdict", Code: "Code"}[type(block)]
        file.add_paragraph(_clean(block.text).rstrip(), style)


def _add_figure(file: Any, plot: Plot) -> None:
    if not (drawn := picture(plot.draw, "png")):
        return
    width = Mm(min(_WIDTH, _TALLEST_FIGURE * drawn.width / drawn.height))
    run = file.add_paragraph(style="Figure").add_run()
    run.add_picture(io.BytesIO(drawn.content), width)._inline.docPr.set("descr", _clean(plot.name))
    caption = file.add_paragraph(style="Caption")
    caption.add_run(_clean(f"{plot.name}. "), "Strong")
    caption.add_run(_clean(plot.caption))


def _add_table(file: Any, table: TextTable) -> None:
    if table.title:
        file.add_paragraph(_clean(table.title), "Table Title")
    grid = file.add_table(0, len(table.columns), "Ruled Table")
    grid.autofit = False
    for column, width in zip(grid.columns, _widths(table), strict=True):
        column.width = Mm(width)
    rows, are_words = table.rows, [heading in table.words for heading in table.columns]
    styles = [file.styles[name].style_id for name in ("Table Heading", "Table Text")]
    is_short = table.is_short
    for number, texts in enumerate([tuple(table.columns), *rows]):
        row = grid.add_row()
        marks = ("cantSplit",) if number else ("cantSplit", "tblHeader")
        row._tr.get_or_add_trPr().extend(map(_element, marks))
        for cell, text, is_words in zip(row.cells, texts, are_words, strict=True):
            line = cell.paragraphs[0]
            line._p.style = styles[number > 0]  # by name, each cell would search the styles
            line.add_run(_clean(text))
            line.alignment = None if is_words else WD_ALIGN_PARAGRAPH.RIGHT
            if is_short or number == len(rows):
                line.paragraph_format.keep_with_next = True
    # Even without notes, since Word joins two tables that no paragraph parts.
    file.add_paragraph(_clean(" ".join(table.notes)), "Table Note")


def _widths(table: TextTable) -> list[float]:
    """Each column's width in millimetres. Headings wrap first, then words, and numbers last."""

    def needed(heading: str, whole: list[str], spare: float = _SPARE) -> float:
        words = (word for text in (heading, *table.columns[heading]) for word in text.split())
        longest = min(spare * max(map(_length, words), default=1), _LONGEST_WORD)
        return _PADDING + _LETTER * max([longest, *map(_length, whole)])

    columns = table.columns.items()
    narrow = [needed(heading, [], spare=1) for heading in table.columns]
    if sum(narrow) >= _WIDTH:
        return [width * _WIDTH / sum(narrow) for width in narrow]
    for wide in (
        [needed(heading, []) for heading in table.columns],
        [needed(heading, [] if heading in table.words else cells) for heading, cells in columns],
        [needed(heading, cells) for heading, cells in columns],
        [needed(heading, [heading, *cells]) for heading, cells in columns],
    ):
        if sum(wide) > _WIDTH:
            share = (_WIDTH - sum(narrow)) / (sum(wide) - sum(narrow))
            return [low + share * (high - low) for low, high in zip(narrow, wide, strict=True)]
        narrow = wide
    return [width * min(_SPARE, _WIDTH / sum(narrow)) for width in narrow]


def _length(text: str) -> float:
    """A text's length in ordinary letters."""
    wide = sum(c in "mwMW%" or east_asian_width(c) in "WF" for c in text)
    return len(text) + 0.9 * wide - 0.4 * sum(map(text.count, " .,()"))
