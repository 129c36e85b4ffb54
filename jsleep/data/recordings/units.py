"""Microvolts from any spelling of a voltage, and doubts about an amplitude."""

import re
import unicodedata
import warnings

from jsleep.data.recordings.channels import channel_kind

# The micro sign as Latin-1 shows it when it was written in another code page, or lost on the way.
_MICRO = "u|μ|mu|mc|mi[ck]ro|âμ|î1⁄4|æ|ê|¦ì|£g|\\?{1,2}|\ufffd|мк|ìê"
_VOLT = "(?:v|volts?|в|â)"
_SCALES = {f"(?:{_MICRO})": 1.0, "(?:m|mill?i|м)": 1e3, "": 1e6, "(?:n|nano)": 1e-3}
# The median standard deviation of an epoch, in µV. Each range is under a millionfold, the usual error.
_PLAUSIBLE = {"EEG": (0.5, 1_000), "EOG": (0.5, 2_000), "EMG": (0.05, 2_000), "other": (0.05, 5_000)}


def microvolts_in(unit: str) -> float | None:
    """How many µV one `unit` is; None if it is not a voltage."""
    spelling = re.sub(r"[\s\[\]()._-]", "", unicodedata.normalize("NFKC", unit).casefold())
    for prefix, scale in _SCALES.items():
        # The field has eight characters, which cuts "microvolt" short.
        if re.fullmatch(prefix + (f"(?:{_VOLT}|vol?)" if prefix else _VOLT), spelling):
            return scale
    return None


def scale_or_warn(source: str, channel: str, unit: str) -> float:
    scale = microvolts_in(unit)
    if scale is None:
        cause = f"has the unit {unit!r}, which is not a known voltage" if unit else "has no unit"
        warnings.warn(f"{source}: channel {channel!r} {cause}; its values are taken as µV.", stacklevel=2)
    return scale or 1.0


def check_amplitude(source: str, channel: str, deviation: float) -> None:
    low, high = _PLAUSIBLE[channel_kind(channel)]
    if not low <= deviation <= high:
        warnings.warn(
            f"{source}: channel {channel!r} has an implausible amplitude: its standard deviation is about "
            f"{deviation:.3g} µV, where {low:g} to {high:,} µV is expected. Check its unit.",
            stacklevel=2,
        )
