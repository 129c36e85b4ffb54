"""What a reader of a scored night should know of the model, and of what it was trained on."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsleep.model import Model

TRAIN_YOUR_OWN = "jsleep train --experiment=nightnet --init_from=starter --data=FOLDER --workdir=DIR"


def provenance(model: "Model") -> dict[str, Any]:
    """The parts of a model's card that travel with a night. The names of its subjects do not."""
    card = model.card
    return {
        "system": card["system"],
        "starter": model.is_starter,
        "weights_sha256": card["weights_sha256"],
        "folds": [member["fold"] for member in card["members"]],
        "n_subjects_seen": len({subject for member in card["members"] for subject in member["subjects"]}),
        "channels": list(model.channels),
        "fs": model.fs,
        "trained_on": {
            key: card["trained_on"][key] for key in ("name", "simulated", "n_subjects", "n_nights")
        },
        "scores": card["scores"],
    }


def caution(model: Mapping[str, Any]) -> str:
    """Why the model of this `provenance` may not be trusted on real nights, if there is a known reason."""
    if model["starter"]:
        return (
            "These stages come from jsleep's starter weights, trained on simulated signals alone. They have been "
            "checked on only two whole real nights and thirteen short excerpts, nearly all from one clinic and "
            "all looked at while the simulator was developed."
        )
    if model["trained_on"]["simulated"]:
        return "This model was trained on simulated data, and its scores say nothing of real sleep."
    return ""
