"""The pages' templates, which escape all of the user's text."""

from typing import TypeAlias

import jinja2

import dvq
from dvq.readers.base import counted
from dvq.report.results import cell, printable

Shown: TypeAlias = dict[str, object]  # Values that only a template reads.


def rendered(name: str, package: str = __package__, /, **values: object) -> bytes:
    """The page of a template of `package`, which may include those that lie here."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(each, ".") for each in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell, counted=counted, printable=printable)
    return environment.get_template(name).render(version=dvq.__version__, **values).encode()
