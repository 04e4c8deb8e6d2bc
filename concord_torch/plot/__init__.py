"""Pictures of graphs. All but `interactive` draw on matplotlib axes, and return them."""

from .._base.runtime.extras import import_optional

import_optional("matplotlib", "plot")

from ._charts import convergence, intervals, path  # noqa: E402
from ._interactive import Page, interactive  # noqa: E402
from ._matrices import between, matrix  # noqa: E402
from ._network import network  # noqa: E402

__all__ = [
    "Page",
    "between",
    "convergence",
    "interactive",
    "intervals",
    "matrix",
    "network",
    "path",
]
