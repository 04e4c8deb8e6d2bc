"""Hub genes of an expression table, and how far their edges can be trusted.

    python examples/hub_genes.py [expression.csv]

The file has a row for each sample and a column for each gene. Without one, the table is simulated.
"""

import sys

import pandas as pd

import concord_torch as ct

if len(sys.argv) > 1:
    expression = pd.read_csv(sys.argv[1]).select_dtypes("number")
else:
    simulated = ct.datasets.scale_free(300, 1000, df=10).X.numpy()
    expression = pd.DataFrame(simulated).add_prefix("simulated_")

graph = ct.fit(expression)
stable = ct.stability(expression, graph.lam, n_subsamples=20, fraction=0.8).edges(threshold=0.9)

print(graph)
print(f"{'gene':24}{'edges':>6}{'stable':>8}")
for gene, degree in graph.hubs(10):
    print(f"{gene:24}{degree:6}{sum(gene in edge[:2] for edge in stable):8}")
