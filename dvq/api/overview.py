"""Several reports on one page."""

import html
import posixpath
import re
from urllib.parse import quote

from dvq.api.support.reports import page_in
from dvq.checked import checked
from dvq.errors import InputError
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import check_output, write_bytes
from dvq.storage.resolve import resolve

_SUMMARY = re.compile(r"<h1>(.*?)</h1>.*?<!-- summary -->(.*?)<!-- /summary -->", re.DOTALL)


@checked
def overview(
    reports: Location | list[Location], output: Location, *, title: str = "Reports", overwrite: bool = False
) -> str:
    """Write one page with the summary of each of several reports, and a link to it.

    Parameters
    ----------
    reports : list of locations
        Pages that `evaluate` wrote, or their folders.
    output : location
        The new page, such as "index.html".
    title : str
        Its heading.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    str
        Where the page is.

    Examples
    --------
    >>> _ = dvq.evaluate("vectors.npy", dvq.train("vectors.npy", k=4), report="clusters.html")
    >>> dvq.overview(["clusters.html"], "index.html")
    'index.html'
    """
    from dvq.report.page.templates import rendered

    if reports == []:
        raise InputError("reports is empty: name at least one")
    if page_in(output) is not output:
        raise InputError(f"the output {redact(output)} must end in .html")
    check_output(output, overwrite)
    target, parts = resolve(output), []
    for page in map(page_in, reports if isinstance(reports, list) else [reports]):
        if (place := resolve(page)).address == target.address:
            raise InputError(f"the output {redact(output)} is also an input, which is never replaced")
        if not (found := _SUMMARY.search(place.read_bytes().decode(errors="replace"))):
            raise InputError(f"{redact(page)} is no report of dvq 0.3 or later: make it with `dvq evaluate`")
        path = posixpath.relpath(redact(place.address), redact(posixpath.dirname(target.address)))
        link = quote(path, errors="surrogateescape")
        parts.append({"title": html.unescape(found[1]), "summary": found[2], "link": link})
    write_bytes(output, rendered("overview.html.jinja", title=title, reports=parts), overwrite)
    return redact(output)
