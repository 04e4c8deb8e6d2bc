"""One of two ranks under the Trainer and DDP: python trainer_ranks.py RANK FOLDER."""

import datetime
import os
import sys
from pathlib import Path

import tiny_transformers as tiny
import torch
import torch.distributed as dist
import transformers
from recipes import accumulation

import concord_torch as ct
from concord_torch.transformers import GraphCallback


def callback_resumes(folder):
    for resume in None, str(folder / "checkpoint-4"):
        callback = GraphCallback(tiny.LAYER, 0.2)
        saving = {"save_strategy": "no" if resume else "steps", "save_steps": 4}
        trainer = tiny.trainer(folder, [callback], ddp_backend="gloo", **saving)
        assert trainer.args.world_size == 2
        trainer.train(resume)
        tiny.assert_graph_of(callback.graphs[tiny.LAYER], slice(None))
        dist.barrier()


def recorder_under_ddp():
    model, own = torch.nn.parallel.DistributedDataParallel(tiny.gpt2()), dist.get_rank()
    with ct.nn.Recorder(model, tiny.LAYER) as recorder:
        model(**{name: value[own::2] for name, value in tiny.BATCH.items()}).loss.backward()
    rows = recorder.table().values.double()
    tiny.assert_graph_of(ct.fit(rows, 0.2, group=dist.group.WORLD, rows="sharded"), slice(None))


def accumulation_across_ranks(folder):
    kind = accumulation(transformers=transformers)["RegularizedTrainer"]
    options = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}
    tiny.assert_penalty_gradient(kind, folder, ddp_backend="gloo", **options)


if __name__ == "__main__":
    rank, folder = sys.argv[1], Path(sys.argv[2])
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1")
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, datetime.timedelta(seconds=200), 2, int(rank))
    recorder_under_ddp()
    callback_resumes(folder)
    accumulation_across_ranks(folder)
    dist.barrier()
    dist.destroy_process_group()
