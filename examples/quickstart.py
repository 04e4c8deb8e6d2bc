"""Which measurements of cell nuclei depend directly on which?

The data is the Wisconsin breast cancer table (Wolberg, Street and Mangasarian) in scikit-learn.
"""

from sklearn.datasets import load_breast_cancer

import concord_torch as ct

table = load_breast_cancer(as_frame=True).data

graph = ct.fit(table, lam=0.2)  # a sparse summary, with shrunken weights
print(graph)
for source, target, partial_correlation in graph.strongest_edges(5):
    print(f"{partial_correlation:+.2f}  {source} -- {target}")

# Radius, perimeter and area are nearly collinear, which hides their edges, so keep only radius.
distinct = table[[name for name in table if "perimeter" not in name and "area" not in name]]
# The edges that are shown to exceed 0.1, with unshrunk estimates. Neighbouring rows of this table
# resemble each other, and series=True allows for that.
result = ct.infer(distinct, fdr=0.05, series=True, min_size=0.1)
print(result)
print(result.to_pandas().head().to_string(index=False, float_format="{:.2g}".format))
