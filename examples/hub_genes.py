"""Hub genes of an expression table, counting only the edges that the data supports.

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

result = ct.infer(expression, fdr=0.05)
edges = result.to_pandas()

print(result)
print(f"{'gene':24}{'edges':>6}{'at fdr 0.001':>14}  strongest partial correlation")
for gene, degree in result.hubs(10):
    incident = edges[(edges.source == gene) | (edges.target == gene)]
    for top in incident[:1].itertuples():
        estimate = f"{top.partial_correlation:+.2f} ({top.ci_low:+.2f} to {top.ci_high:+.2f})"
        print(f"{gene:24}{degree:6}{(incident.q_value <= 0.001).sum():14}  {estimate}")
