"""Pictures of graphs. Each function draws on ``ax`` or on a new figure, and returns the axes."""

from .._runtime.extras import require

require("matplotlib", "plot")

from ._charts import convergence, intervals, matrix, path  # noqa: E402
from ._network import network  # noqa: E402

__all__ = ["convergence", "intervals", "matrix", "network", "path"]
