"""The training's losses as a TensorBoard log, which is what sbi's `plot_summary` reads."""

import shutil
import tempfile
import weakref
from typing import NamedTuple


class Events(NamedTuple):
    log_dir: str

    @classmethod
    def of(cls, summary: dict[str, list], owner: object) -> "Events":
        """In a temporary folder that goes with its `owner`."""
        from torch.utils.tensorboard import SummaryWriter

        if not summary["validation_loss"]:
            raise ValueError(
                "Nothing was trained on appended simulations, so there are no losses to plot. For "
                "a run with a simulator, use posterior.result().plot_history()."
            )
        folder = tempfile.mkdtemp()
        weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
        with SummaryWriter(folder) as writer:
            for tag, values in summary.items():
                for step, value in enumerate(values):
                    writer.add_scalar(tag, value, step)
        return cls(folder)
