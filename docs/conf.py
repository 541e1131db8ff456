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

project, author, release = "dvq", "the dvq authors", dvq.__version__
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"dvq {release}"
default_role = "code"
myst_heading_anchors = 4
smartquotes = False  # They would turn the hyphens of a flag into a dash.
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}  # scikit-learn adds them.
napoleon_use_ivar, napoleon_use_rtype = True, False

_ROOT = Path(__file__).parent.parent
_FROM_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md"}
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
        records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
        if rows := [
            "| `{}` | {} |".format(flag.replace("|", r"\|"), _escaped(text)) for flag, text in records
        ]:
            parts.append("\n".join(["| option | meaning |", "|---|---|", *rows]))
    return "\n\n".join(parts)


def _escaped(text: str) -> str:
    return re.sub(r"[][|*<_]", r"\\\g<0>", text)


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
