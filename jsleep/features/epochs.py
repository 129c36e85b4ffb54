"""What the feature sets share: their input is 30 s at 100 Hz."""

from typing import Any

from jsleep.errors import InputError

FS = 100
SAMPLES = 30 * FS


def require_epochs(epochs: Any) -> None:
    if epochs.shape[-1:] != (SAMPLES,):
        raise InputError(
            f"These features are defined for epochs of 30 s at {FS} Hz, [..., {SAMPLES}], but the shape is "
            f"{epochs.shape}. Resample first, with load_night(fs={FS}) or transforms.resample_poly."
        )
