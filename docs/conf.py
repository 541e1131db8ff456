"""The manual's site: `sphinx-build -W docs out/site`.

Pages are plain Markdown, which also reads well in the repository. Four have no text of their own: `fill`
takes it from the README, from CONTRIBUTING, from the docstrings and from the commands.
"""

import inspect
import posixpath
import re
from pathlib import Path

import click
from sphinx.application import Sphinx

import dvq
from dvq.cli import main
from dvq.cli.options import sections

project, author, release = "dvq", "the dvq authors", dvq.__version__
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"dvq {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
default_role = "code"
myst_heading_anchors = 4
smartquotes = False  # They would turn the hyphens of a flag into a dash.
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False

_ROOT = Path(__file__).parent.parent
_FROM_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md"}
_PAGE = re.compile(r"\bdocs/([\w/-]+)\.md\b")
_PARAMETERS = re.compile(r"^Parameters\n-+\n((?:.+\n?)+)", re.MULTILINE)
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def _python() -> str:
    entries = []
    for name in sorted(dvq.__all__, key=str.lower):
        value = getattr(dvq, name)
        kind = "module" if inspect.ismodule(value) else "class" if inspect.isclass(value) else "function"
        members = "" if kind == "function" else "   :members:\n"
        entries.append(f"```{{eval-rst}}\n.. auto{kind}:: dvq.{name}\n{members}```")
    return "\n\n".join(entries)


def _commands() -> str:
    parts, root = [], click.Context(main, info_name="dvq")
    for name in main.list_commands(root):
        command = main.get_command(root, name)
        context = click.Context(command, root, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        parts += [f"## dvq {name}", f"```text\n{usage}\n```", _escaped(inspect.cleandoc(command.help))]
        for heading, records in sections(command, context).items():
            rows = [
                "| `{}` | {} |".format(flag.replace("|", r"\|"), _escaped(text))
                for flag, text in records
                if "--help" not in flag
            ]
            parts += ["\n".join([f"| {heading} | |", "|---|---|", *rows])] * bool(rows)
    return "\n\n".join(parts)


def _escaped(text: str) -> str:
    return re.sub(r"[][|*<_]", r"\\\g<0>", text)


def _readable(app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Link the pages that a docstring names, and keep its parameters as the definition list that they are.

    Napoleon would run each name into its text, and repeat the text that several share.
    """

    def listed(section: re.Match[str]) -> str:
        return ".. rubric:: Parameters\n" + re.sub(r"(?m)^\w+(, \w+)*", r"\n**\g<0>**", section[1])

    lines[:] = _PARAMETERS.sub(listed, _PAGE.sub(r":doc:`/\1`", "\n".join(lines))).split("\n")


def _is_skipped(app: Sphinx, kind: str, name: str, *_: object) -> bool | None:
    return True if re.fullmatch(r"set_\w+_request", name) else None  # scikit-learn adds them.


def _relinked(markdown: str, source: str, page: str) -> str:
    """The text of the repository's file `source`, with its links as the site's `page` needs them."""

    def on_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(f"{source}/../{link[0]}")
        path = next((f"docs/{name}.md" for name, file in _FROM_ROOT.items() if file == path), path)
        return posixpath.relpath(path, posixpath.dirname(f"docs/{page}"))

    return _LINK.sub(on_site, markdown)


def fill(app: Sphinx, page: str, text: list[str]) -> None:
    text[0] = _relinked(text[0], f"docs/{page}.md", page)
    if name := _FROM_ROOT.get(page):
        app.env.note_dependency(_ROOT / name)
        text[0] = f"{_relinked((_ROOT / name).read_text(encoding='utf-8'), name, page)}\n{text[0]}"
    elif generate := {"python": _python, "commands": _commands}.get(page):
        app.env.note_reread()
        text[0] += f"\n{generate()}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", fill)
    app.connect("autodoc-process-docstring", _readable, priority=0)  # Before Napoleon.
    app.connect("autodoc-skip-member", _is_skipped)
