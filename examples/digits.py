"""A small classifier of scikit-learn's digits (Alpaydin and Kaynak), for the examples."""

from collections import OrderedDict, namedtuple

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

FEATURES = 32
Split = namedtuple("Split", "images labels")

_images, _labels = load_digits(return_X_y=True)
_parts = train_test_split(_images / 16, _labels, test_size=0.25, random_state=0, stratify=_labels)
TRAIN, TEST = (Split(torch.tensor(_parts[k]).float(), torch.tensor(_parts[k + 2])) for k in (0, 1))


def classifier():
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, FEATURES))
    return nn.Sequential(OrderedDict(encoder=encoder, head=nn.Linear(FEATURES, 10)))


def train(penalty=None, weight=1.0, seed=0, steps=500):
    torch.manual_seed(seed)
    model = classifier()
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(steps):
        batch = torch.randperm(len(TRAIN.labels))[:256]
        z = model.encoder(TRAIN.images[batch])
        loss = nn.functional.cross_entropy(model.head(z), TRAIN.labels[batch])
        if penalty is not None:
            loss = loss + weight * penalty(z)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model


def accuracy(model):
    return float((model(TEST.images).argmax(dim=1) == TEST.labels).float().mean())


def effective_rank(z):
    """Return the exponential of the entropy of the correlation matrix's eigenvalues."""
    proportions = torch.linalg.eigvalsh(torch.corrcoef(z.T)).clamp(min=0) / z.shape[1]
    return float(torch.special.entr(proportions).sum().exp())
