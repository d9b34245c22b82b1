"""One row's fault must not cost the rows after it."""

from collections.abc import Callable
from typing import Any


def attempted(label: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    try:
        return label | measure()
    except Exception as error:  # a device's own errors can be of any kind
        return label | {"fault": f"{type(error).__name__}: {str(error).strip()[:300]}"}
