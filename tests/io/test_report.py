import re
import shutil
import subprocess
from html import unescape

import pytest

import dto
from dto.io.markup import formulas_html
from dto.io.report import write_report

HOSTILE = "=<script>document.write(7*191)</script>$a^{$"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(scope="module")
def comparison():
    problem = dto.Problem(dto.Box((0, 1)))
    y, u = problem.state(HOSTILE), problem.control("u")
    problem.equation(-dto.laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(dto.integral((y - dto.read_field([0, 1], x=[0, 1], name=HOSTILE)) ** 2 + u**2))
    problem.arguments = {"label": HOSTILE}
    return dto.compare(problem, ["ipopt", "newton-krylov"], space=dto.Legendre(10))


@pytest.fixture(scope="module")
def page(comparison, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    write_report(comparison, path, title=HOSTILE, description=HOSTILE)
    return path


def test_the_page_is_complete_and_self_contained(page, comparison):
    html = page.read_text(encoding="utf-8")
    assert "<script" not in html and HOSTILE in unescape(re.sub("<[^>]*>", "", html))
    assert [link[:15] for link in re.findall(r'(?:src|href)="([^"]*)', html)] == ["data:image/png;"] * 3
    assert html.count("<math") == len(dto.derive(comparison.problem).lines())
    assert f"{comparison.solutions['ipopt'].cost:.7g}" in html


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_lays_the_page_out(page, tmp_path):
    # The page allows no script, so a copy without that rule measures itself.
    probe = """<script>onload = () => { document.body.dataset.probe = [
        [...document.images].every(image => image.naturalWidth > 300),
        [...document.querySelectorAll("math")].every(m => m instanceof MathMLElement && m.clientHeight > 5),
        document.documentElement.scrollWidth <= innerWidth, document.scripts.length] }</script>"""
    copy = tmp_path / "copy.html"
    copy.write_text(re.sub("<meta http-equiv[^>]*>", probe, page.read_text(encoding="utf-8")), encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([BROWSER, *flags, "--dump-dom", copy.as_uri()], capture_output=True, timeout=120).stdout
    assert b'data-probe="true,true,true,1"' in shown and b">1337" not in shown


def test_notebook_displays(comparison):
    for shown in (comparison, comparison.problem, comparison.solutions["ipopt"]):
        html = shown._repr_html_()
        assert "<table" in html and "<script" not in html
    assert "<math" in comparison.problem._repr_html_()


def test_latex_cannot_carry_markup_into_the_page():
    html = formulas_html([("", "a", r"\text{<b>&#x3c;i>}"), ("", "b", r"\href{a.html}{b}"), ("", "c<", r"\unknown{")])
    assert "<b>" not in html and "<i>" not in html and "href" not in html and "<code>c&lt;</code>" in html
