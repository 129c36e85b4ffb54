"""Recordings in formats other than plain EDF, written without any of jsleep's code."""

import datetime
import gzip

import numpy as np

from tests.data.writers import START, eeg, write, write_edf

SIGNALS = {"C4-M1": eeg(rate=100), "EOG": eeg(rate=100, seed=1)}


def write_gzip(path, signals=SIGNALS, **options):
    path.write_bytes(gzip.compress(write_edf(path, signals, **options).read_bytes(), 1))
    return path


def write_brainvision(path, signals=SIGNALS, markers=(), **fields):
    """`markers` are (type, text, second, seconds) and perhaps a date, and `fields` replace the header's."""
    common = {
        "Codepage": "UTF-8",
        "DataFile": f"{path.stem}.eeg",
        "MarkerFile": f"{path.stem}.vmrk",
        "DataFormat": "BINARY",
        "DataOrientation": "MULTIPLEXED",
        "NumberOfChannels": len(signals),
        "SamplingInterval": 10_000,
    } | fields
    lines = ["Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]"]
    lines += [f"{key}={value}" for key, value in common.items()]
    lines += ["[Binary Infos]", "BinaryFormat=INT_16", "[Channel Infos]"]
    write(path, "\n".join(lines + [f"Ch{i + 1}={name},,0.01,µV" for i, name in enumerate(signals)]) + "\n")
    lines = ["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]"]
    lines.append(f"Mk1=New Segment,,1,1,0,{START:%Y%m%d%H%M%S%f}")
    for i, (kind, text, second, seconds, *date) in enumerate(markers, 2):
        dated = "".join(f",{moment:%Y%m%d%H%M%S%f}" for moment in date)
        lines.append(f"Mk{i}={kind},{text},{100 * second + 1},{100 * seconds},0{dated}")
    write(path.with_name(common["MarkerFile"]), "\n".join(lines) + "\n")
    samples = np.rint(100 * np.array(list(signals.values()))).astype("<i2")
    order = "F" if common["DataOrientation"] == "MULTIPLEXED" else "C"
    path.with_name(common["DataFile"]).write_bytes(samples.tobytes(order))
    return path


def write_eeglab(path, signals=SIGNALS, data=None, nested=False, events=(), **fields):
    """`data` names the .fdt file, or is empty to keep the samples within. `events` are (type, second)."""
    from scipy.io import savemat

    samples, data = np.array(list(signals.values()), "<f4"), f"{path.stem}.fdt" if data is None else data
    path.parent.mkdir(parents=True, exist_ok=True)
    if data:
        path.with_name(data).write_bytes(samples.tobytes("F"))
    content = {
        "data": data or samples,
        "nbchan": float(len(samples)),
        "pnts": float(samples.shape[1]),
        "srate": 100.0,
        "trials": 1.0,
        "chanlocs": np.array([(name,) for name in signals], [("labels", object)]),
        "event": np.array([(a, 100.0 * t + 1) for a, t in events], [("type", object), ("latency", object)]),
    } | fields
    savemat(path, {"EEG": content} if nested else content, appendmat=False, do_compression=nested)
    return path


def as_raw(signals=SIGNALS, kinds="eeg", dated=True):
    import mne

    info = mne.create_info(list(signals), 100, kinds)
    raw = mne.io.RawArray(1e-6 * np.array(list(signals.values())), info, verbose="error")
    return raw.set_meas_date(START.replace(tzinfo=datetime.UTC) if dated else None)


def write_fif(path, signals=SIGNALS, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    as_raw(signals).save(path, overwrite=True, verbose="error", **options)
    return path


def write_split_fif(path, signals=SIGNALS):
    write_fif(path, signals, split_size=2**20 + 150_000)
    assert path.with_stem(f"{path.stem}-1").exists()
    return path


def write_nicolet(path, signals=SIGNALS):
    samples = np.rint(100 * np.array(list(signals.values()))).astype("<i2")
    fields = [f"start_ts={START}.000", f"elec_names=[{','.join(signals)}]", f"num_channels={len(signals)}"]
    fields += [
        f"num_samples={samples.shape[1]}",
        "sample_freq=100",
        "conversion_factor=0.01",
        "sample_bytes=2",
    ]
    write(path.with_suffix(".head"), "\n".join(fields) + "\n")
    path.write_bytes(samples.tobytes("F"))
    return path


WRITERS = {
    "a.edf.gz": write_gzip,
    "a.BDF.GZ": lambda path, *signals: write_gzip(path, *signals, bdf=True, records=-1, notes=[]),
    "a.vhdr": write_brainvision,
    "b.vhdr": lambda path, *signals: write_brainvision(
        path, *signals, DataOrientation="VECTORIZED", DataPoints=30_000, DataFile="x.dat", MarkerFile="y.vmrk"
    ),
    "a.set": write_eeglab,
    "b.set": lambda path, *signals: write_eeglab(path, *signals, data=""),
    "c.set": lambda path, *signals: write_eeglab(path, *signals, data="", nested=True),
    "d.set": lambda path, *signals: write_eeglab(path, *signals, data="x.fdt", nested=True),
    "a.fif": write_fif,
    "a.fif.gz": write_fif,
    "b.fif": write_split_fif,
    "a.data": write_nicolet,
}
