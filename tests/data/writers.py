"""Small files in each format, written without any of jsleep's code."""

import datetime
import json

import numpy as np

START = datetime.datetime(2021, 3, 4, 23, 58)
STAGES = [0, 1, 1, 2, 2, 3, 3, 2, 4, 4]
WORDS = ["W", "N1", "N2", "N3", "REM", "?"]


def eeg(seconds=300, rate=128, seed=0):
    """Some slow waves of about 20 µV, well under any Nyquist rate in use."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    return sum(14 * np.sin(2 * np.pi * rng.uniform(0.5, 14) * time + rng.uniform(0, 6)) for _ in range(4))


def write_edf(path, channels=None, *, seconds=300, record=1, bdf=False, unit="uV", top=500, **options):
    """`channels` maps a label to its samples in `unit`. Other options: `start`, `onsets` (of the records, which
    makes it EDF+D), `notes` (onset, duration, text), and any header field as its raw text."""
    channels = list(({"C4-M1": eeg(seconds)} if channels is None else channels).items())
    count, width = round(seconds / record), 3 if bdf else 2
    full = 2 ** (8 * width - 1) - 1
    blocks = [np.rint(np.clip(x / top, -1, 1) * full).astype("<i4").reshape(count, -1) for _, x in channels]
    blocks = [b.view(np.uint8).reshape(count, -1, 4)[..., :width].reshape(count, -1) for b in blocks]
    labels, kind = [label for label, _ in channels], ""
    if "onsets" in options or "notes" in options:
        stamps = [f"+{t:.10g}\x14\x14\0" for t in options.get("onsets", record * np.arange(count))]
        for onset, duration, text in options.get("notes", ()):
            stamps[0] += f"{onset:+.10g}" + (f"\x15{duration:g}" if duration else "") + f"\x14{text}\x14\0"
        size = 6 * (max(len(stamp.encode()) for stamp in stamps) // 6 + 1)
        content = b"".join(stamp.encode().ljust(size, b"\0") for stamp in stamps)
        blocks.append(np.frombuffer(content, np.uint8).reshape(count, size))
        labels.append("BDF Annotations" if bdf else "EDF Annotations")
        kind = ("BDF+" if bdf else "EDF+") + ("D" if "onsets" in options else "C")
    start, n, ordinary = options.get("start", START), len(labels), len(channels)
    fields = [
        ([b"\xffBIOSEMI" if bdf else "0"], 8),
        ([options.get("patient", "X X X X")], 80),
        ([options.get("identification", f"Startdate {start.strftime('%d-%b-%Y').upper()} X X X")], 80),
        ([options.get("date", f"{start:%d.%m.%y}"), options.get("time", f"{start:%H.%M.%S}")], 8),
        ([256 * (n + 1)], 8),
        ([options.get("kind", kind)], 44),
        ([options.get("records", count), options.get("duration", f"{record:g}")], 8),
        ([n], 4),
        (labels, 16),
        ([""] * n, 80),
        ([unit] * ordinary + [""] * (n - ordinary), 8),
        ([options.get("low", f"{-top:g}")] * n + [options.get("high", f"{top:g}")] * n, 8),
        ([-full] * ordinary + [-full - 1] * (n - ordinary) + [full] * n, 8),
        ([""] * n, 80),
        ([options.get("samples", block.shape[1] // width) for block in blocks], 8),
        ([""] * n, 32),
    ]
    encoded = [
        (v if isinstance(v, bytes) else str(v).encode(), size) for values, size in fields for v in values
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(v.ljust(size)[:size] for v, size in encoded) + np.hstack(blocks).tobytes())
    return path


def write_annotations(path, notes, **options):
    return write_edf(path, {}, seconds=1, notes=notes, **options)


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def runs(stages):
    """(first epoch, epochs, stage) of each run of one stage."""
    starts = [i for i in range(len(stages)) if i == 0 or stages[i] != stages[i - 1]]
    return [(a, b - a, stages[a]) for a, b in zip(starts, [*starts[1:], len(stages)], strict=True)]


def _lines(head, row):
    def writer(path, stages, start=START):
        rows = [row(i, s, start + datetime.timedelta(seconds=30 * i)) for i, s in enumerate(stages)]
        return write(path, head + "".join(f"{line}\n" for line in rows))

    return writer


def _edf_plus(path, stages, start=START):
    notes = [(30 * i, 30 * n, f"Sleep stage {'W123R?'[s]}") for i, n, s in runs(stages)]
    return write_annotations(path, [*notes, (12, 0, "Lights off")], start=start)


def _hyp(path, stages, start=START):
    import edfio

    codes = np.array([0, 1, 2, 3, 5, 9], float)[stages]
    signal = edfio.EdfSignal(codes, 1 / 30, label="Hypnogram", physical_range=(0, 9), digital_range=(0, 9))
    recording = edfio.Recording(startdate=start.date())
    edfio.Edf([signal], recording=recording, starttime=start.time(), data_record_duration=30).write(path)
    return path


def _workbook(path, stages, start=START):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes on the night"])
    sheet = book.create_sheet("Stages")
    sheet.append(["Epoch", "Clock time", "Stage", "SpO2"])
    for i, stage in enumerate(stages):
        sheet.append([i + 1, (start + datetime.timedelta(seconds=30 * i)).time(), WORDS[stage], 96])
    book.save(path)
    return path


def _bids(path, stages, start=START):
    levels = {"1": "Wake", "2": "REM", "3": "N1", "4": "N2", "5": "N3", "8": "Unscored"}
    write(path.with_suffix(".json"), json.dumps({"staging": {"Levels": levels}}))
    return _lines("onset\tduration\tstaging\n", lambda i, s, _: f"{30 * i}\t0\t{'134528'[s]}")(path, stages)


def _profusion(path, stages, start=START):
    codes = "".join(f"<SleepStage>{'012359'[s]}</SleepStage>\n" for s in stages)
    return write(
        path,
        f"<CMPStudyConfig><EpochLength>30</EpochLength>\n<SleepStages>{codes}</SleepStages></CMPStudyConfig>",
    )


def _nsrr(path, stages, start=START):
    concepts = [
        "Wake|0",
        "Stage 1 sleep|1",
        "Stage 2 sleep|2",
        "Stage 3 sleep|3",
        "REM sleep|5",
        "Unscored|9",
    ]
    events = [("Arousals|Arousals", "Arousal|Arousal ()", 41.5, 8)]
    events += [("Stages|Stages", concepts[s], 30 * i, 30 * n) for i, n, s in runs(stages)]
    body = "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{concept}</EventConcept>\n"
        f"<Start>{onset:.1f}</Start><Duration>{duration:.1f}</Duration></ScoredEvent>\n"
        for kind, concept, onset, duration in events
    )
    return write(
        path,
        f'<?xml version="1.0" encoding="UTF-8"?>\n<PSGAnnotation><ScoredEvents>{body}</ScoredEvents></PSGAnnotation>',
    )


def _alice(path, stages, start=START):
    def staging(owner, changes):
        lines = "".join(f'<Stage Type="{name}" Start="{onset}" />\n' for onset, name in changes)
        return f"<{owner}><NeuroAdultAASMStaging>{lines}</NeuroAdultAASMStaging></{owner}>"

    names = ["Wake", "NonREM1", "NonREM2", "NonREM3", "REM", "NotScored"]
    return write(
        path,
        '<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd"><Session>'
        f"<RecordingStart>{start.isoformat()}</RecordingStart></Session>\n"
        '<Events><Event Family="Neuro" Type="Arousal" Start="41.5" Duration="8" /></Events><StagingData>'
        + staging("MachineStaging", [(0, "REM")])
        + staging("UserStaging", [(30 * i, names[s]) for i, _, s in runs(stages)])
        + "</StagingData></PatientStudy>",
    )


def _wonambi(path, stages, start=START):
    def rater(name, scores):
        names = ["Wake", "NREM1", "NREM2", "NREM3", "REM", "Unknown"]
        epochs = "".join(
            f"<epoch><epoch_start>{30 * i}</epoch_start><epoch_end>{30 * i + 30}</epoch_end>"
            f"<stage>{names[s]}</stage><quality>Good</quality></epoch>\n"
            for i, s in enumerate(scores)
        )
        return f'<rater name="{name}"><stages>{epochs}</stages></rater>'

    return write(
        path, f"<annotations>{rater('idle', [-1] * len(stages))}{rater('busy', stages)}</annotations>"
    )


def _json_events(path, stages, start=START):
    events = [{"onset": 30 * i, "duration": 30 * n, "label": WORDS[s]} for i, n, s in runs(stages)]
    return write(path, json.dumps({"events": [*events, {"onset": 7, "label": "Arousal"}]}, indent=1))


def _allscore(path, stages, start=START):
    names = ["W", "N1", "N2", "N3", "R", "NO STAGE"]
    events = [
        (-600, "STAGE - NO STAGE"),
        (0, "START RECORDING"),
        (9, "AROUSAL - DUR: 5.0 SEC. - SPONTANEOUS"),
    ]
    events += [(30 * i, f"STAGE - {names[s]}") for i, s in enumerate(stages)]
    lines = [f"{start + datetime.timedelta(seconds=t):%H:%M:%S}.00\t{text}\n" for t, text in sorted(events)]
    return write(path, "".join(lines))


def _vis(path, stages, start=START):
    changes = "".join(f"{i + 1} {'0123rm'[s]}{' B' * (i % 2)}\n" for i, _, s in runs(stages))
    return write(path, f"0\n{changes}{len(stages)} e\n")


def _old_workbook(path, stages, start=START):
    import xlwt

    book, clock = xlwt.Workbook(), xlwt.easyxf(num_format_str="hh:mm:ss")
    book.add_sheet("Notes").write(0, 0, "Notes on the night")
    sheet = book.add_sheet("Stages")
    sheet.write(0, 0, "Clock time")
    sheet.write(0, 1, "Stage")
    for i, stage in enumerate(stages):
        sheet.write(i + 1, 0, (start + datetime.timedelta(seconds=30 * i)).time(), clock)
        sheet.write(i + 1, 1, WORDS[stage])
    book.save(path)
    return path


_REMLOGIC = ["S0", "S1", "S2", "S3", "REM", "UNSCORED"]
TEXT_FORMATS = {
    "words": _lines("", lambda i, s, t: WORDS[s]),
    "codes": _lines("# 0: Wake, 1: N1, 2: N2, 3: N3, 4: REM, -1: Unscored\n", lambda i, s, t: s),
    "epochs-csv": _lines("epoch,stage\n", lambda i, s, t: f"{i + 1},{WORDS[s]}"),
    "onsets-tsv": _lines("onset\tduration\tstage\n", lambda i, s, t: f"{30 * i}\t30\t{WORDS[s]}"),
    "bids": _bids,
    "remlogic": _lines(
        "RemLogic Event Export\nRecording Date:\t04/03/2021\n\nEvents Included:\nSLEEP-S0\nSLEEP-REM\n\n"
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\n",
        lambda i, s, t: (
            f"{WORDS[s]}\tUnknown Position\t{t:%H:%M:%S}\tSLEEP-{_REMLOGIC[s]}\t30"
            + (f"\n{WORDS[s]}\tLeft\t{t:%H:%M:%S}\tMCAP-A1\t4" if i % 3 == 1 else "")
        ),
    ),
    "domino": _lines(
        "Signal ID: SchlafProfil\\profil\nStart Time: 3/4/2021 11:58:00 PM\n"
        "Events list: N3,N2,N1,Rem,Wach\nRate: 30 s\n\n",
        lambda i, s, t: f"{t:%d.%m.%Y %H:%M:%S},000; {['Wach', 'N1', 'N2', 'N3', 'Rem', 'A'][s]}",
    ),
    "hmc": _lines(
        "Date, Time, Recording onset, Duration, Annotation, Linked channel\n",
        lambda i, s, t: (
            f"{t:%d.%m.%y, %H.%M.%S}, {30 * i}, 30, Sleep stage {['W', 'N1', 'N2', 'N3', 'R', '?'][s]}, "
            + (f"\n{t:%d.%m.%y, %H.%M.%S}, {30 * i}, 0, Lights off, EEG F4-A1" if i == 1 else "")
        ),
    ),
    "wisconsin": _lines(
        "Epoch\tUser-Defined Stage\tCAST-Defined Stage\n", lambda i, s, t: f"{i + 1}\t{'012457'[s]}\t{i % 3}"
    ),
    "luna": _lines(
        "# N1\n# arousal | An arousal\nclass\tinstance\tchannel\tstart\tstop\tmeta\narousal\t.\tC3\t35.5\t41\t.\n",
        lambda i, s, t: f"{WORDS[s]}\t.\t.\t{30 * i}.000\t{30 * i + 30}.000\t.",
    ),
}
# Text that has a grammar of its own, so that a spreadsheet's changes do not apply.
FIXED_FORMATS = {
    "profusion": _profusion,
    "nsrr": _nsrr,
    "alice": _alice,
    "wonambi": _wonambi,
    "json-events": _json_events,
    "allscore": _allscore,
    "vis": _vis,
    "rdann": _lines(
        "      Time       Date     Sample #  Type  Sub Chan  Num\tAux\n",
        lambda i, s, t: f'[{t:%H:%M:%S}.000 {t:%d/%m/%Y}] {7500 * i:8}     "    0    0    0\t{"W123RM"[s]} H',
    ),
}
FORMATS = {
    **TEXT_FORMATS,
    **FIXED_FORMATS,
    "edf-plus": _edf_plus,
    "hyp": _hyp,
    "xlsx": _workbook,
    "xls": _old_workbook,
}


def write_night(folder, recording, hypnogram, stages=STAGES, **options):
    """A recording and a stage-a-line hypnogram, at paths below `folder`."""
    TEXT_FORMATS["words"](folder / hypnogram, stages)
    return write_edf(folder / recording, **options)
