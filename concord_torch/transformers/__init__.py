"""A callback for Hugging Face's Trainer that logs a layer's graph as it trains."""

from .._base.runtime.extras import import_optional

import_optional("transformers", "transformers")

from ._callback import GraphCallback  # noqa: E402

__all__ = ["GraphCallback"]
