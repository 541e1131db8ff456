"""Where a verb's page goes."""

from dvq.storage.locations import Location, join, suffix
from dvq.storage.outputs import check_output


def page_in(report: Location) -> Location:
    """The page of a report that may be named by its folder."""
    return report if suffix(report) in (".html", ".htm") else join(report, "index.html")


def checked_page(report: Location | None, overwrite: bool) -> Location | None:
    """The page of a report, if one is asked for. Refuses, before any work, one that may not be written."""
    if report is None:
        return None
    check_output(page := page_in(report), overwrite)
    return page
