"""A Lightning callback that logs a layer's graph as it trains."""

from .._base.runtime.extras import import_optional

import_optional("lightning", "lightning")

from ._callback import GraphLogger  # noqa: E402

__all__ = ["GraphLogger"]
