"""MkDocs hooks that make a site of pages which are written to be read in the repository.

- The README, the changelog and the guide for contributors become pages.
- A script or a notebook that a page links to becomes a page too.
- Each row of the first table in `api.md` becomes a page of the reference.
- Formulas between `$$` become MathML, which browsers typeset without a script.
"""

import html
import json
import logging
import posixpath
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
TOP_PAGES = {
    "index.md": "README.md",
    "changelog.md": "CHANGELOG.md",
    "contributing.md": "CONTRIBUTING.md",
}
RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[)#])")
INDEX_ROW = re.compile(r"^\| ([^|`]+) \| (`.*`) \|$", re.MULTILINE)
NAME = re.compile(r"`(\w+)`")
FORMULA = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)
TALL_OPENING = re.compile(r'<mo stretchy="true"[^>]*>&#x00028;</mo>')
TALL_CLOSING = re.compile(r'<mo stretchy="true"[^>]*>&#x00029;</mo>')
NORM_BAR = re.compile(r"<mo[^>]*>&#x02016;</mo>")  # Otherwise only the first of a pair stretches.
ESCAPED_BAR_IN_CODE = re.compile(r"<td>.*<code>[^<]*\\\|")

log = logging.getLogger("mkdocs.hooks")


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _linked_path(page_uri: str, link: str) -> str:
    """A link's target, from the root of the repository."""
    source = TOP_PAGES.get(page_uri, f"docs/{page_uri}")
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _site_uri(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    top_uris = {source: uri for uri, source in TOP_PAGES.items()}
    return top_uris.get(path, f"source/{path}.md")


def _source_page(path: str) -> str:
    if not path.endswith(".ipynb"):
        return f"# `{path}`\n\n````{Path(path).suffix[1:]}\n{_read(path)}````\n"
    parts = []
    for cell in json.loads(_read(path))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"````python\n{text}\n````" if cell["cell_type"] == "code" else text)
    return "\n\n".join([*parts, f"To see the outputs, run `{path}` in Jupyter."])


def _split_index(markdown: str) -> tuple[str, str]:
    """The table of public names comes before the first section of `api.md`."""
    index, heading, sections = markdown.partition("\n## ")
    return index, heading + sections


def _topics() -> dict[str, list[str]]:
    index, _ = _split_index(_read("docs/api.md"))
    return {topic: NAME.findall(names) for topic, names in INDEX_ROW.findall(index)}


def _topic_uri(topic: str) -> str:
    return f"reference/{'-'.join(re.findall('[a-z]+', topic.lower()))}.md"


def _topic_page(topic: str, names: list[str]) -> str:
    blocks = [f"::: sps_jax.{name}" for name in names]
    if names == ["reference"]:  # Its code is what the reader came for.
        source = _read("sps_jax/reference.py")
        blocks = ["::: sps_jax.reference", "## Source", f"````python\n{source}````"]
    return "\n\n".join([f"# {topic}", *blocks])


def _check_index() -> None:
    api = griffe.visit("_api", ROOT / "sps_jax/_api.py", _read("sps_jax/_api.py"))
    listed = {name for names in _topics().values() for name in names}
    if missing := sorted(set(api.members) - listed):
        log.warning("Add these public names to the table in docs/api.md: %s", ", ".join(missing))


def on_config(config: MkDocsConfig) -> None:
    _check_index()
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    after_index = section.index("api.md") + 1
    section[after_index:after_index] = [{topic: _topic_uri(topic)} for topic in _topics()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(uri: str, content: str) -> None:
        if files.get_file_from_path(uri) is None:
            files.append(File.generated(config, uri, content=content))

    for uri, path in TOP_PAGES.items():
        add(uri, _read(path))
    for page in files.documentation_pages():
        for link in RELATIVE_LINK.findall(page.content_string):
            path = _linked_path(page.src_uri, link)
            if _site_uri(path).startswith("source/") and (ROOT / path).is_file():
                add(_site_uri(path), _source_page(path))
    for topic, names in _topics().items():
        add(_topic_uri(topic), _topic_page(topic, names))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    uri = page.file.src_uri
    if "/" in uri:  # A generated page.
        return markdown
    if uri == "api.md":
        index, sections = _split_index(markdown)
        markdown = NAME.sub(r"[`\1`][sps_jax.\1]", index) + sections
    return RELATIVE_LINK.sub(lambda link: _site_uri(_linked_path(uri, link[0])), markdown)


def _typeset(formula: re.Match[str]) -> str:
    """The style sheet draws tall parentheses, which browsers stretch only with a math font."""
    mathml = convert(html.unescape(formula[1]), display="block")
    mathml = TALL_CLOSING.sub("</mrow>", TALL_OPENING.sub('<mrow class="parentheses">', mathml))
    mathml = NORM_BAR.sub('<mo stretchy="false" lspace="0" rspace="0">‖</mo>', mathml)
    return f'<div class="formula" tabindex="0">{mathml}</div>'


def on_page_content(content: str, page: Page, **_: object) -> str:
    if ESCAPED_BAR_IN_CODE.search(content):
        log.warning("%s shows a backslash before a bar in a table. Use words.", page.file.src_uri)
    return FORMULA.sub(_typeset, content)
