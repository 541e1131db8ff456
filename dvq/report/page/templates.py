"""The pages' templates, which escape all of the user's text."""

import jinja2

from dvq.readers.base import counted
from dvq.report.results import cell, printable


def template(name: str, package: str = __package__) -> jinja2.Template:
    """A template of `package`, which may include those that lie here."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(each, ".") for each in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell, counted=counted, printable=printable)
    return environment.get_template(name)
