"""How numbers and caveats read, alike on a page and in the terminal."""

from collections.abc import Mapping
from typing import Any

SCORES = {"accuracy": "Accuracy", "macro_f1": "Macro-F1", "kappa": "Kappa"}
UNDEFINED = "–"
FEW_SUBJECTS = 10
SIMULATED = "Simulated data. These scores say nothing of how well real sleep is staged."
JACKKNIFE = "a jackknife with Student's t"


def percent(fraction: float | None) -> str:
    return UNDEFINED if fraction is None else f"{100 * fraction:.1f}%"


def decimal(value: float | None, places: int = 3) -> str:
    return UNDEFINED if value is None else f"{value:,.{places}f}"


def minutes(value: float | None) -> str:
    return UNDEFINED if value is None else f"{value:,.1f} min"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds > 48 * 3600:
        return f"{seconds / (24 * 3600):.1f} days"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.1f} MB"


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def failure(what: str, error: Exception) -> str:
    """The note that takes the place of a figure or table."""
    return (
        f"{what} is missing because of an error. The scores are not affected. {type(error).__name__}: {error}"
    )


def headline_rows(results: Mapping[str, Any]) -> list[dict[str, str]]:
    """The name, value, interval and published figure of each headline score; empty where there is none."""
    rows = []
    for key, name in (("accuracy", "Accuracy"), ("macro_f1", "Macro-F1"), ("kappa", "Cohen's kappa")):
        show = decimal if key == "kappa" else percent
        interval = results.get("intervals", {}).get(key)
        published = (results.get("published") or {}).get(key)
        rows.append(
            {
                "name": name,
                "value": show(results[key]),
                "interval": " to ".join(show(end) for end in interval or ()),
                "published": "" if published is None else show(published),
            }
        )
    return rows


def differences(published: Mapping[str, Any]) -> str:
    """What must stand beside a published figure. It is empty for a run with the paper's settings."""
    return "; ".join(published["differences"])


def published_note(results: Mapping[str, Any]) -> str:
    if not (published := results.get("published")):
        return ""
    found = differences(published)
    beside = (
        f"Differences from the paper's settings: {found}" if found else "This run has the paper's settings"
    )
    return f"Published: {published.get('source', 'source not given')}. {beside}."


def data_name(data: Mapping[str, Any]) -> str:
    """A cohort's name, which always tells if it is simulated."""
    name = str(data["name"])
    if not data["simulated"]:
        return name
    if name == "simulated":
        return "simulated data"
    return name if "simulated" in name else f"{name} (simulated)"


def run_name(results: Mapping[str, Any]) -> str:
    source = {"name": results.get("trained_on"), "simulated": results.get("trained_on_simulated")}
    trained = f", trained on {data_name(source)}," if source["name"] else ""
    return f"{results['system']}{trained} on {data_name(results['data'])}"


def scorer(simulated: bool) -> str:
    """Who gave the true stages. No person scored a simulated night."""
    return "Simulator" if simulated else "Expert"


def cautions(results: Mapping[str, Any]) -> list[str]:
    """What a reader must know before quoting the scores."""
    found = []
    if results["data"]["simulated"]:
        found.append(SIMULATED)
    if results.get("subjects_on_both_sides"):
        found.append(
            "The same subjects are in training and in testing, so these scores overstate how well a new "
            "person is staged."
        )
    return found


def interval_method(results: Mapping[str, Any]) -> str:
    return {"jackknife": JACKKNIFE, "bootstrap": "a percentile bootstrap (2,000 resamples)"}[
        results["interval_method"]
    ]


def interval_note(results: Mapping[str, Any]) -> str:
    n = len(results["per_subject"])
    if n == 1:
        return "One test subject gives no interval."
    note = f"Intervals are 95%, by {interval_method(results)} over the {n} test subjects."
    return note + (" With so few, the true uncertainty can be larger." if n < FEW_SUBJECTS else "")
