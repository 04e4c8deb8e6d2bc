"""Which measurements of cell nuclei depend directly on which?

The data is the Wisconsin breast cancer table (Wolberg, Street and Mangasarian) in scikit-learn.
"""

from sklearn.datasets import load_breast_cancer

import concord_torch as ct

table = load_breast_cancer(as_frame=True).data
graph = ct.fit(table, lam=0.2)

print(graph)
for source, target, partial_correlation in graph.strongest_edges(8):
    print(f"{partial_correlation:+.2f}  {source} -- {target}")
