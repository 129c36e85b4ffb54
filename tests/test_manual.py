"""The README and the pages under docs/: their examples run, and their commands, names and links are real."""

import functools
import importlib.util
import inspect
import os
import pkgutil
import re
import runpy
import shlex
import sys
import warnings
from pathlib import Path

import pytest

import jsleep
from jsleep.simulator import SimulatedCohort, write_cohort
from tests.launch.clusters import Cluster
from tests.tiny import ROOT

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# A block that is fenced as `py` is an excerpt, and is not run. Nor is this page, which quotes the source.
NOT_RUN = {"docs/design.md"}
QUICK = {"README.md", "docs/data.md"}
FENCE = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(text, language):
    return [inspect.cleandoc(f"\n{code}") for kind, code in FENCE.findall(text) if kind == language]


def prose(text):
    return FENCE.sub("", text)


def save_named_blocks(text, folder):
    """A block that begins `# NAME.py` is a file, which later commands may name."""
    for code in blocks(text, "python"):
        if name := re.match(r"# (\w+\.py)\b", code):
            (folder / name[1]).write_text(code, encoding="utf-8")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The reader's current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("jsleep.runtime.configure", lambda **_: None)  # Its settings would outlast the test.
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    return tmp_path


# Examples


def write_nights_and_runs(script):
    """The README's folder of simulated nights, though shorter, and the finished runs that the script names."""
    write_cohort(SimulatedCohort(4, 80), "nights", channels=["Fpz-Cz", "C4-M1"])
    for seed, workdir in enumerate(["runs/a", "runs/b"]):
        if f'"{workdir}' in script:
            settings = {"data": "nights", "folds": 2, "epochs": 1, "seed": seed, "explained_epochs": 0}
            jsleep.run(jsleep.override(jsleep.load_experiment("frft_bilstm"), settings), workdir)


@pytest.mark.filterwarnings("default::UserWarning")  # Such short nights deserve warnings.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page in QUICK else [pytest.mark.slow])
        for page in PAGES
        if page not in NOT_RUN and blocks(read(page), "python")
    ],
)
def test_a_pages_examples_run_as_one_script(page, folder):
    script = "\n\n".join(blocks(read(page), "python"))
    write_nights_and_runs(script)
    save_named_blocks(read(page), folder)
    (folder / "examples.py").write_text(script, encoding="utf-8")
    runpy.run_path(str(folder / "examples.py"), run_name="__main__")


# Commands


def commands(text):
    """The words of each command of this project in the shell blocks and in backticks, without `[ ]` and `...`."""
    shell = "\n".join([*blocks(text, "sh"), *re.findall(r"`([^`]+)`", prose(text).replace("\n", " "))])
    for line in shell.replace("\\\n", " ").splitlines():
        for command in re.split(r"&&| \| ", re.sub(r"\$\(.*?\)", "LIST", line)):
            command = re.sub(r"^\s*([A-Z_]+=\S* )*(\.venv/bin/)?", "", command)
            if re.match(r"jsleep \S|python3? -m |launch/\w+\.sh -", command):
                words = [word.removesuffix("...") for word in shlex.split(command, comments=True)]
                words = [word.lstrip("[") for word in words]
                yield [w.removesuffix("]") if w.count("]") > w.count("[") else w for w in words if w]


def outcome(program, flags, capsys):
    """Runs `jsleep COMMAND` or `python -m MODULE` in this process. Gives its complaint, and what it printed."""
    module, first = ("jsleep", program[1:]) if program[0] == "jsleep" else (program[2], [])
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(sys, "argv", [module, *first, *flags])
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as end:
            return end.code, capsys.readouterr().out
    return None, capsys.readouterr().out


def is_placeholder(flag):
    """Whether its value is to be filled in, as in --folds=N, --set=key=value or --protocol=subject|paper."""
    return bool(re.search(r"=[A-Z_]+(\.py)?$|=(key|KEY)=|\|", flag))


def command_faults(words, capsys):
    if words[0].startswith("launch/"):
        cluster = Cluster(Path.cwd())
        # Clouds take only lower-case names, and placeholders are in upper case.
        filled = [re.sub(r"=[A-Z]+$", lambda value: value[0].lower(), word) for word in words[1:]]
        cluster.launch(Path(words[0]).name, "--dry_run", *filled)
        words = ["jsleep", "train", *words[words.index("--") + 1 :]]
    program = words[: 2 if words[0] == "jsleep" else 3]
    if program[-1] == "COMMAND" or program[-1].startswith("-"):
        return
    if program[0] != "jsleep" and not program[2].startswith(("jsleep", "experiments")):
        if not importlib.util.find_spec(program[2]):
            yield f"there is no module {program[2]}"
        return
    complaint, usage = outcome(program, ["--help"], capsys)
    if complaint:
        yield complaint
    flags = [word for word in words[len(program) :] if word.startswith("--") and word != "--help"]
    for flag in flags:
        if not re.search(rf"(?m)^ +{flag.partition('=')[0]}\b", usage):
            yield f"there is no flag {flag}"
    flags = [flag for flag in flags if not is_placeholder(flag)]
    if program[-1] in ("train", "jsleep.main"):
        if any(flag.startswith("--experiment=") for flag in flags):
            # Counting the runs loads the experiment and checks every setting, but reads no data.
            flags = [flag for flag in flags if not re.match("--(coordinator|num_processes|process_id)", flag)]
            if complaint := outcome(program, [*flags, "--count_runs"], capsys)[0]:
                yield complaint
    else:
        settings = [flag.split("=")[1].rpartition(".")[2] for flag in flags if flag.startswith("--set=")]
        names = [
            word for word in words[3:] if re.fullmatch("[a-z]\\w*", word) and "experiments" in program[-1]
        ]
        yield from (
            f"--help knows no {name}" for name in settings + names if not re.search(rf"\b{name}\b", usage)
        )


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_commands_have_real_flags_settings_and_files(page, folder, capsys):
    save_named_blocks(read(page), folder)
    faults = [
        f"{' '.join(words)}: {fault}"
        for words in commands(read(page))
        for fault in command_faults(words, capsys)
    ]
    assert not faults


@pytest.mark.parametrize(
    "command",
    [
        "jsleep trian",
        "jsleep score night.edf [--output=DIR]",
        "jsleep train --experiment=cnn1d --set=n_clases=3",
        "jsleep train --experiment=cnn1d \\\n --set=epochs=many",
        "python -m jsleep.main --experiment=experiments/you/table99.py",
        "launch/slurm.sh -- --experiment=nightnets --workdir=run",
        "jsleep evaluate --set=stage_cods=0:W",
        "python -m experiments.benchmark --data=DATA cnn2d",
    ],
)
def test_a_wrong_command_is_noticed(command, folder, capsys):
    (words,) = commands(f"```sh\n{command}\n```")
    assert list(command_faults(words, capsys))


# Names and links


def exists(name):
    """Whether a dotted name can be reached from `jsleep`. Its last part may be an attribute of instances."""
    owner, _, last = f"jsleep.{name.removeprefix('jsleep.')}".rpartition(".")
    try:
        pkgutil.resolve_name(f"{owner}.{last}")
    except (ImportError, AttributeError):
        try:
            kind = pkgutil.resolve_name(owner)
        except (ImportError, AttributeError):
            return False
        return inspect.isclass(kind) and bool(
            re.search(rf"self\.{last}\b|    {last}: ", inspect.getsource(kind))
        )
    return True


@functools.cache
def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)$", prose(path.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def reference_faults(text, page):
    quoted = re.findall(r"`([^`\n]+)`", prose(text))
    for code in quoted:
        name = re.match(r"(\w+)(\.\w+)+", code)
        is_file = re.match(r"\w+\.(py|md|json|csv|html|txt|edf|sh)\b", code)
        if name and name[1] in ("jsleep", *jsleep.__all__) and not is_file and not exists(name[0]):
            yield f"there is no name {name[0]}"
        path = re.fullmatch(r"(experiments|jsleep|launch|tests|docs)/[\w./*-]*", code)
        if path and not list(ROOT.glob(code.rstrip("/"))):
            yield f"there is no file {code}"
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(text)):
        path = Path(os.path.normpath((ROOT / page).parent / target)) if target else ROOT / page
        if not path.exists() or (anchor and path.suffix == ".md" and anchor not in anchors(path)):
            yield f"the link to {target}#{anchor} leads nowhere"


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_names_files_and_links_exist(page):
    assert not list(reference_faults(read(page), page))


def test_a_wrong_name_file_or_link_is_noticed():
    right = (
        "`jsleep.transforms.frft(x)` `Night.usable` `run.json` `launch/*.sh` [a](docs/design.md) [b](#jsleep)"
    )
    wrong = "`jsleep.transforms.frtf` `Night.useable` `launch/pbs.sh` [a](docs/desing.md) [b](#nowhere)"
    assert len(list(reference_faults(right + wrong, "README.md"))) == 5


def test_the_source_names_only_pages_that_exist():
    files = [file for folder in ("jsleep", "experiments") for file in (ROOT / folder).rglob("*.py")]
    named = {(file.name, page) for file in files for page in re.findall(r"docs/[\w-]+\.md", read(file))}
    assert named and not [(file, page) for file, page in named if page not in PAGES]
