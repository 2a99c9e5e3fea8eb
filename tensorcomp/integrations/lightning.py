"""PyTorch Lightning's loggers, and fine-tuning in its `Trainer`."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import checks, convert_like, weigh
from tensorcomp.support import extras

extras.import_extra("pytorch_lightning")

from pytorch_lightning import LightningModule  # noqa: E402


def log_to(logger: Any) -> Callable[[Any], None]:
    """Send the progress of a fit to a Lightning logger. Call `logger.finalize("success")` after the fit.

    Args:
        logger: such as a `CSVLogger` or a `TensorBoardLogger`.

    Returns:
        A callback for `progress`, which logs each record's figures.

    Example:
        >>> from pytorch_lightning.loggers import CSVLogger
        >>> logger = CSVLogger("logs")
        >>> logged = tc.complete(x, tc.VariationalCP(), progress=tc.integrations.log_to(logger))
        >>> logger.finalize("success")
    """
    step = 0

    def log(record: Any) -> None:
        nonlocal step
        logger.log_metrics({name: value for name, value in asdict(record).items() if isinstance(value, float)}, step)
        step += 1

    return log


class FineTuner(LightningModule):
    """A Lightning module that trains a model in place with Adam, by the square loss or, for labels, the log loss.

    The model's summary and intervals stay those of its fit.

    Args:
        model: from `complete` or `load`.
        data: the entries to train on, of any kind that `complete` takes.
        learning_rate: Adam's.
        batch_size: the number of entries in each step.

    Raises:
        ValueError: if the data do not have the model's shape.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> tuner = tc.integrations.FineTuner(tc.complete(x, tc.VariationalCP()), 1.1 * x)
        >>> trainer = Trainer(max_epochs=2, logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(tuner)
        >>> tuner.model.shape
        (6, 5)
    """

    def __init__(self, model: Model, data: Any, learning_rate: float = 1e-3, batch_size: int = 4096) -> None:
        super().__init__()
        self.model = model.requires_grad_()
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self._link = get_parts(model).link
        data = convert_like(data, model.axes).to("cpu")
        if data.shape != model.shape:
            raise ValueError(f"data must have the model's shape {model.shape}, got {data.shape}")
        values = checks.mark_positive_labels(data.values) if self._link.predicts_labels else data.values
        weights = weigh(torch.ones_like(data.values), data)
        self._entries = TensorDataset(data.indices.T, values, weights / weights.mean())

    def forward(self, indices: Any) -> Tensor:
        return self.model(indices)

    def train_dataloader(self) -> DataLoader:
        batches = BatchSampler(RandomSampler(self._entries), self.batch_size, drop_last=False)
        return DataLoader(self._entries, batch_size=None, sampler=batches)

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        positions, values, weights = batch
        predicted = self.model(positions.T)
        if self._link.predicts_labels:
            loss = torch.nn.functional.binary_cross_entropy(predicted, values.to(predicted), weights.to(predicted))
        else:
            loss = (((predicted - values) / self._link.unit).square() * weights).mean()
        self.log("train_loss", loss, batch_size=len(values))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)
