"""How strongly each source shows in a derivation, from where its electrodes lie."""

import dataclasses
import re

import numpy as np

from jsleep.errors import InputError

# Each source's amplitude along the head, from the frontal pole (0) through the vertex to the occiput (1).
_PLACES = (0, 0.25, 0.5, 0.75, 1)
_FIELDS = {
    "background": (0.85, 1.05, 1, 0.9, 0.8),
    "slow": (1.05, 1.25, 1, 0.75, 0.5),
    "alpha": (0.55, 0.75, 1, 1.5, 1.8),
    "theta": (0.7, 1.05, 1, 0.85, 0.85),
    "fast_spindles": (0.4, 0.7, 1, 1.05, 0.5),
    "slow_spindles": (1, 1.4, 0.8, 0.45, 0.25),
    "vertex": (0.3, 0.8, 1, 0.6, 0.25),
    "vertical_eye": (1, 0.3, 0.11, 0.05, 0.02),
    "horizontal_eye": (0.35, 0.22, 0.08, 0.03, 0.01),
    "muscle": (1.6, 1, 0.7, 0.7, 1.2),
}
_ROWS = {
    "FP": 0,
    "AF": 1,
    "F": 2,
    "FC": 3,
    "FT": 3,
    "C": 4,
    "T": 4,
    "CP": 5,
    "TP": 5,
    "P": 6,
    "PO": 7,
    "O": 8,
}
_SCALP = re.compile(rf"({'|'.join(_ROWS)})(Z|10|[1-9])")
_REFERENCES = {"M1": -1, "A1": -1, "M2": 1, "A2": 1, "LER": 0, "CLE": 0, "REF": 0, "AVG": 0}
_EYES = {"E1": -1, "LOC": -1, "E2": 1, "ROC": 1}
_ALIASES = {"": "C4-M1", "EOG": "E1-E2", "EOGHORIZONTAL": "E1-E2", "HORIZONTAL": "E1-E2"}

# What the channel `EEG` may be in a varied cohort; a repeat makes one likelier.
DERIVATIONS = (
    *("C4-M1", "C3-M2", "C4-M1", "C3-M2", "C4-M1", "Cz-M1", "F4-M1", "F3-M2", "O2-M1", "P3-M2"),
    *("Fpz-Cz", "Fpz-Cz", "Fpz-Cz", "Pz-Oz", "Pz-Oz"),
    *("Fp1-M2", "AF7-Fpz", "F4-C4", "C4-O2", "F4-E1", "T7-Cz"),
)


@dataclasses.dataclass(frozen=True)
class Pickup:
    """The signed gain of each source in one derivation.

    Attributes:
      name: one spelling for all the names of the derivation.
      coherent: gains for waves that both electrodes see at once.
      diffuse: gains for rhythms that the two see only partly in step.
      on_scalp: whether both electrodes lie over the brain.
    """

    name: str
    coherent: dict[str, float]
    diffuse: dict[str, float]
    on_scalp: bool = False


def pickup(channel: str) -> Pickup:
    """Reads a name such as `EEG Fpz-Cz`, `C3-A2`, `F4-EOG (left)`, `EOG horizontal` or `X1`."""
    name = re.sub(r"^EEG|[^A-Z0-9:/-]", "", channel.upper().strip())
    if re.fullmatch(r"(EMG|CHIN|SUBMENTAL).*|X[1-3]", name):
        gains = dict.fromkeys(_FIELDS, 0.0) | {"background": 0.08, "muscle": 9.0}
        return Pickup(name, gains, gains)
    electrodes = [_electrode(part) for part in re.split("[-:/]", _ALIASES.get(name, name))]
    if len(electrodes) == 1:
        electrodes.append(_electrode("REF"))
    first, second = electrodes[0], electrodes[-1]
    if len(electrodes) > 2 or first is None or second is None or first == second or not channel.strip():
        raise InputError(
            f"the simulator has no channel {channel!r}. Name a 10-20 derivation such as Fpz-Cz or C4-M1, "
            "an EOG such as E1-M2 or EOG horizontal, or EMG."
        )
    (name_a, a), (name_b, b) = first, second
    diffuse = {key: float(np.sqrt(a[key] ** 2 + b[key] ** 2 - 1.3 * a[key] * b[key])) for key in a}
    coherent = {key: float(np.copysign(diffuse[key], a[key] - b[key])) for key in a}
    coherent |= {key: a[key] - b[key] for key in ("vertical_eye", "horizontal_eye")}
    diffuse["muscle"] = float(np.hypot(a["muscle"], b["muscle"]))
    return Pickup(f"{name_a}-{name_b}", coherent, diffuse, all(map(_SCALP.fullmatch, (name_a, name_b))))


def _electrode(name: str) -> tuple[str, dict[str, float]] | None:
    if name in _REFERENCES:
        side = _REFERENCES[name]
        gains = {key: 0.12 * field[2] for key, field in _FIELDS.items()}
        return f"M{side}", gains | {"horizontal_eye": 0.05 * side, "muscle": 0.7}
    eye = re.fullmatch(r"(?:EOG)?(?:(L|R)(?:EFT|IGHT)?(?:HORIZ|EOG)?|(E1|E2|LOC|ROC))", name)
    if eye:
        side = _EYES[eye[2]] if eye[2] else {"L": -1, "R": 1}[eye[1]]
        gains = {key: 0.5 * field[0] for key, field in _FIELDS.items()}
        return f"E{side}", gains | {"horizontal_eye": side, "vertical_eye": 0.45 * side, "muscle": 1.2}
    scalp = _SCALP.fullmatch(name)
    if not scalp:
        return None
    place = 0.75 if name in ("T5", "T6") else _ROWS[scalp[1]] / 8
    gains = {key: float(np.interp(place, _PLACES, field)) for key, field in _FIELDS.items()}
    side = 0 if scalp[2] == "Z" else (-1) ** int(scalp[2])
    if scalp[1].startswith("T") or scalp[2] in ("7", "8", "9", "10"):
        gains = {key: gain * {"muscle": 2, "horizontal_eye": 2}.get(key, 0.7) for key, gain in gains.items()}
    return name, gains | {"horizontal_eye": gains["horizontal_eye"] * side}
