"""The pages of `describe` and `sweep`. Each is one file, with no script."""

from typing import Any

import dvq
from dvq.report.page.templates import template


def rendered(name: str, **values: Any) -> bytes:
    return template(name, __name__).render(version=dvq.__version__, **values).encode()
