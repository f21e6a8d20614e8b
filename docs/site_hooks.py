"""Lets MkDocs build the site from pages whose links are written for the repository.

The README becomes the home page, and any file outside docs/ that a page links to is copied in.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            target = _target(page, link)
            if target.is_file() and files.get_file_from_path(_on_site(target)) is None:
                copy = {"abs_src_path": str(target), "inclusion": InclusionLevel.NOT_IN_NAV}
                files.append(File.generated(config, _on_site(target), **copy))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def moved(link: re.Match) -> str:
        folder = Path(page.file.src_uri).parent
        return Path(os.path.relpath(_on_site(_target(page.file, link[0])), folder)).as_posix()

    return LINK.sub(moved, markdown)


def _target(page: File, link: str) -> Path:
    return (Path(page.abs_src_path).parent / link).resolve()


def _on_site(path: Path) -> str:
    if path == ROOT / "README.md":
        return "index.md"
    return path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).as_posix()
