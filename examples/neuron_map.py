"""Map the MLP neurons of a language model, and label each module by the tokens that excite it.

It writes neuron-map.html and neuron-map.png, and says how well the map repeats on other texts.
"""

import argparse

import networkx as nx
import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_mutual_info_score
from texts import batches, paragraphs
from transformers import AutoModel, AutoTokenizer

import concord_torch as ct

LEAST_COUNT = 5  # a rarer token labels no module

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", help="your own texts, one to a line")
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--layer", default="h.2.mlp.act")
parser.add_argument("--texts", type=int, default=400, help="for the map, and as many to check it")
parser.add_argument("--edges", type=int, default=5000)
options = parser.parse_args()
model = AutoModel.from_pretrained(options.model).eval()
tokenizer = AutoTokenizer.from_pretrained(options.model)


def record(texts):
    with ct.nn.Recorder(model, options.layer, skip_first=1) as recorder, torch.no_grad():
        for batch in batches(tokenizer, texts):
            model(**batch)
    return recorder.table()


def exciting_tokens(table, modules):
    """For each module of several neurons, the tokens at which its mean z-score is highest."""
    z = ((table.values - table.values.mean(dim=0)) / table.values.std(dim=0)).nan_to_num()
    large = (modules.bincount() >= 5).nonzero()[:, 0].tolist()
    activity = pd.DataFrame({k: z[:, modules == k].mean(dim=1).numpy() for k in large})
    by_token = activity.groupby([tokenizer.decode(k).strip() for k in table.annotations["token"]])
    means = by_token.mean()[by_token.size() >= LEAST_COUNT]
    return {k: " ".join(means[k].nlargest(4).index) for k in large}


def strongest_correlations(table, count):
    sizes = table.values.T.corrcoef().nan_to_num().abs().triu(1)
    top = sizes.flatten().topk(count)
    first, second = torch.unravel_index(top.indices, sizes.shape)
    names = np.array(table.names)
    return zip(names[first].tolist(), names[second].tolist(), top.values.tolist())


def edges_and_modules(weighted_edges):
    """The edges as a set, and the Louvain module of each neuron that has an edge."""
    network = nx.Graph((a, b, {"weight": abs(weight)}) for a, b, weight in weighted_edges)
    modules = nx.community.louvain_communities(network, seed=0)
    labels = {neuron: k for k, module in enumerate(modules) for neuron in module}
    return set(map(frozenset, network.edges)), pd.Series(labels)


def repeatability(graphs, tables):
    """Compare two samples' graphs, and likewise their strongest correlations, equal in number."""
    correlations = [strongest_correlations(t, g.n_edges) for t, g in zip(tables, graphs)]
    found = {
        "partial correlations": [edges_and_modules(g.strongest_edges(None)) for g in graphs],
        "plain correlations": [edges_and_modules(edges) for edges in correlations],
    }
    in_all = sorted(set.intersection(*(set(m.index) for two in found.values() for _, m in two)))
    return pd.DataFrame({
        kind: {
            "share of edges that repeat": len(edges & other_edges) / len(edges),
            "modules' adjusted mutual information": adjusted_mutual_info_score(
                modules[in_all], other_modules[in_all]
            ),
            "share of neurons with an edge": len(modules) / graphs[0].n_nodes,
        }
        for kind, ((edges, modules), (other_edges, other_modules)) in found.items()
    })  # fmt: skip


texts = paragraphs(options.file)[: 2 * options.texts]
tables = record(texts[::2]), record(texts[1::2])
graph = ct.fit(tables[0], n_edges=options.edges)
modules = graph.modules()
labels = exciting_tokens(tables[0], modules)
print(tables[0], graph)
for module in list(labels)[:20]:
    print(f"module {module}, {int((modules == module).sum())} neurons: {labels[module]}")
ct.plot.interactive(graph, "neuron-map.html", groups=modules, group_names=labels)
axes = ct.plot.network(graph, modules, group_names=labels, labels=False)
axes.figure.savefig("neuron-map.png", dpi=130, bbox_inches="tight")

other = ct.fit(tables[1], lam=graph.lam)
print(repeatability((graph, other), tables).round(2).to_string())
