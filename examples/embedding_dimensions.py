"""A graph over the dimensions of an embedding: which are redundant, and which stand alone?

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

graph = ct.fit(embeddings, n_edges=2 * embeddings.shape[1])
print(graph)
print("best connected:", graph.hubs(5))
print("on their own:", int((graph.degree == 0).sum()))
for source, target, value in graph.strongest_edges(5):
    print(f"{value:+.2f}  dimensions {source} and {target}")

ct.plot.network(graph).figure.savefig("embedding_dimensions.png", dpi=150)
print("wrote embedding_dimensions.png")
