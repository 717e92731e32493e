"""The report in a real browser, which can reach nothing but this test's own server."""

import json
import os
import shutil
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

import seqstan
from tests.engines.conftest import unavailable
from tests.interim.conftest import light  # noqa: F401
from tests.report.pages import RUNS, SWEEPS, Page
from tests.test_public_surface import KEPT

# A report's own policy turns any attempt to fetch or to run a script into a console error.
INSPECTOR = """<!DOCTYPE html><link rel="icon" href="data:,">{frames}<script>
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
  .map(frame => frame.contentDocument).map(page => ({{
    drawn: [...page.images].filter(image => image.naturalWidth > 0).length,
    too_wide: [page.documentElement, ...page.querySelectorAll(".table, pre")]
      .filter(part => part.scrollWidth > part.clientWidth).map(part => part.textContent),
  }})));
</script>"""


@pytest.fixture
def browse(tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        unavailable("No chromium is on PATH, so the report was not opened in a browser.")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--enable-logging=stderr",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # it will not start as root otherwise

    def run(*arguments):
        done = subprocess.run(
            [program, *flags, *arguments],
            capture_output=True,
            encoding="utf-8",
            timeout=300,
            check=True,
        )
        return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]

    return run


@pytest.fixture
def server(tmp_path):
    asked = []

    class Recording(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Recording, directory=tmp_path)) as served:
        Thread(target=served.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{served.server_port}", asked
        served.shutdown()


@pytest.mark.slow
def test_reports_open_whole_with_no_error_and_no_request(browse, server, html_of, tmp_path):
    pages = {f"{name}.html": html_of(name) for name in RUNS + SWEEPS}
    # One faulty page shows that a request would be noticed.
    pages["faulty.html"] = html_of("held").replace("</main>", '<img src="lost.png"></main>')
    for name, html in pages.items():
        (tmp_path / name).write_text(html, encoding="utf-8")
    frames = "".join(f'<iframe src="{name}" width="800"></iframe>' for name in pages)
    (tmp_path / "index.html").write_text(INSPECTOR.format(frames=frames), encoding="utf-8")
    address, asked = server
    output, console = browse("--dump-dom", f"{address}/index.html")
    assert len(console) == 1 and "lost.png" in console[0], console
    assert sorted(asked) == sorted(f"/{name}" for name in ("index.html", *pages))
    expected = [{"drawn": len(Page(html_of(n)).figures), "too_wide": []} for n in RUNS + SWEEPS]
    assert json.loads(Page(output).text)[:-1] == expected


@pytest.mark.slow
@pytest.mark.usefixtures("light")
def test_a_first_release_trials_reports_open_whole(browse, server, tmp_path):
    trial = KEPT / "survival", KEPT / "sources" / "interim.csv"
    found = seqstan.analyze(*trial, trial=tmp_path / "trial", jobs=1, progress=False)
    pages = {"report": found.to_html(), "open": found.to_html(open_session=True)}
    frames = "".join(f'<iframe src="trial/{name}.html" width="800"></iframe>' for name in pages)
    (tmp_path / "index.html").write_text(INSPECTOR.format(frames=frames), encoding="utf-8")
    output, console = browse("--dump-dom", f"{server[0]}/index.html")
    assert console == [] and list(Page(pages["report"]).figures)[-1] == "Kaplan-Meier curves"
    expected = [{"drawn": len(Page(html).figures), "too_wide": []} for html in pages.values()]
    assert json.loads(Page(output).text) == expected


def test_a_report_prints_from_its_file(browse, one_arm, tmp_path):
    pdf = tmp_path / "report.pdf"
    _, console = browse(f"--print-to-pdf={pdf}", (one_arm.folder / "report.html").as_uri())
    assert console == []
    assert 5 <= pdf.read_bytes().count(b"/Type /Page\n") <= 16
