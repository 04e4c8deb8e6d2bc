"""A graph over the dimensions of an embedding: which are redundant, and which are isolated?

    python examples/embedding_dimensions.py [embeddings.npy]

Without a file, the embeddings are those of a small network trained on handwritten digits.
"""

import sys

import numpy as np
import torch
from digits import TRAIN, train

import concord_torch as ct

if len(sys.argv) > 1:
    embeddings = torch.from_numpy(np.load(sys.argv[1]))
else:
    embeddings = train().encoder(TRAIN.images).detach()

result = ct.infer(embeddings, fdr=0.01)
print(result)
print("hubs:", result.hubs(5))
print("isolated dimensions:", int((result.degree == 0).sum()))
for source, target, value in result.strongest_edges(5):
    low, high = result.test(source, target).interval
    print(f"{value:+.2f} ({low:+.2f} to {high:+.2f})  dimensions {source} and {target}")

ct.plot.intervals(result).figure.savefig("embedding_dimensions.png", dpi=150)
print("wrote embedding_dimensions.png")
