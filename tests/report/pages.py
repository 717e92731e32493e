"""A page as its reader meets it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

RUNS = ["designed", "unconfirmed", "one_arm", "survival", "own_model", "doses"]
SWEEPS = ["held", "swept"]


def is_rounded(text, value):
    """Whether the text is that value, correctly rounded to the decimals that it has."""
    return float(text) == round(value, len(text.partition(".")[2]))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.rows, self._texts, self._within = [], [], [], None
        self.feed(html)
        self.source_text = "".join(self._texts)
        self.text = " ".join(self.source_text.split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._within = tag
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._within = None

    def handle_data(self, data):
        if self._within != "style":
            self._texts.append(data)
        if self._within == "td":
            self.rows[-1][-1] += data

    def values(self, attribute):
        return [found[attribute] for _, found in self.elements if attribute in found]

    @property
    def figures(self):
        """The text in each picture, by its name."""
        return {
            found["alt"]: _svg_text(found["src"]) for tag, found in self.elements if tag == "img"
        }


def _svg_text(address):
    root = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
    return ["".join(text.itertext()) for text in root.findall(".//{*}text")]
