"""The files of a run that say what was asked for. None is used until it has been checked.

The fingerprint in run.json vouches for the model and the data. The ledger has copies of the rest.
"""

import json
import platform
import secrets
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np
import yaml

from vmp_ray.binding.coding import Data
from vmp_ray.binding.extension import Extension, extension_of
from vmp_ray.binding.inputs import Inputs
from vmp_ray.errors import InputError, doubt, note
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.model.left_out import Grouping
from vmp_ray.process.release import RELEASE
from vmp_ray.source.frozen import FROZEN
from vmp_ray.source.model_source import ModelSource
from vmp_ray.store import files, keys, migrations
from vmp_ray.store.ledger import DAMAGE, DamageError, Ledger, damage, first_few, opening
from vmp_ray.store.migrations import FORMAT
from vmp_ray.store.results import Manifest, Reading, StoredModel
from vmp_ray.store.stored_data import arrays_of, parts_of
from vmp_ray.sweep.schema import Sweep
from vmp_ray.sweep.validation import parse_sweep

MANIFEST, READING, SWEEP = "run.json", "reading.json", "sweep.yaml"
DATA, FUNCTIONS, GROUPS = "data.npz", "functions.json", "groups.json"
_PACKAGES = ("jax", "jaxlib", "numpyro", "flax", "optax", "distrax", "numpy", "ray")
_GROUP_LETTERS = 64  # of the study's name, which leaves room within W&B's 128
_UNITS = f"units/*-{'[0-9a-f]' * 16}*.npz"
_CHANGED = "it is not what this run was fitted with"


class StoredInputs:
    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self._folder, self._ledger = folder, ledger

    @property
    def exist(self) -> bool:
        """run.json is written last. If that alone is lost, the units show that there was a run."""
        has_manifest = (self._folder / MANIFEST).exists() or self._ledger.lists(MANIFEST)
        return has_manifest or any(self._folder.glob(_UNITS))

    def manifest(self) -> Manifest:
        if not self.exist:
            raise InputError(f"{self._folder} is not a run directory: it has no run.json")
        stated = None
        with suppress(*DAMAGE):
            stated = json.loads((self._folder / MANIFEST).read_bytes())["format"]
        if isinstance(stated, int) and stated > FORMAT:
            raise InputError(
                f"{self._folder} has format {stated}, and this version of vmp-ray "
                f"reads formats up to {FORMAT}. Upgrade vmp-ray"
            )
        with opening(self._folder / MANIFEST):
            return Manifest.of_text(self._ledger.read(MANIFEST))

    def sweep(self) -> Sweep:
        with opening(self._folder / SWEEP):
            return parse_sweep(dict(yaml.safe_load(self._ledger.read(SWEEP))))

    def _kind(self) -> type[Extension]:
        return extension_of(self.manifest().model.entry.removesuffix(".py"))

    def extension(self) -> Extension:
        """A user's model may have a built-in's name, but then the run has no file of facts."""
        kind = self._kind()
        name = kind.facts_file
        if not (self._ledger.lists(name) or (self._folder / name).is_file()):
            return Extension()
        with opening(self._folder / name):
            return kind(dict(json.loads(self._ledger.read(name))))

    def _reading(self) -> Reading:
        if not migrations.has_reading(self.manifest().format):
            return Reading()
        with opening(self._folder / READING):
            plain = dict(json.loads(self._ledger.read(READING)))
            if not plain.keys() >= {"coding", "labels", "idle"}:
                raise ValueError("it lacks what every format has")
            return Reading.of(plain)

    @property
    def conventions(self) -> Conventions:
        """Those that this run began with, or the usual ones if there is no run yet."""
        if not self.exist:
            return Conventions()
        with suppress(*DAMAGE):
            return migrations.conventions_of(Reading.of_text(self._ledger.read(READING)).width_rule)
        if self.began_early:
            return migrations.conventions_of(Reading().width_rule)
        return Conventions()

    @property
    def began_early(self) -> bool:
        with suppress(DamageError):
            return self.exist and migrations.began_early(self.manifest().versions)
        return True  # or its ledger would have a copy of run.json

    def _texts(self, model: StoredModel) -> dict[str, str]:
        texts = {}
        for name in model.files:
            with opening(self._folder / "model" / name) as path:
                texts[name] = path.read_text(encoding="utf-8-sig")
        return texts

    def source(self) -> ModelSource:
        manifest = self.manifest()
        model, folder = manifest.model, self._folder / "model"
        source = ModelSource(self._texts(model), model.entry, model.function, str(folder))
        is_edited = FROZEN in model.files and self._ledger.is_damaged(f"model/{FROZEN}")
        if is_edited or not _agrees(keys.of_model(source), manifest):
            names = [f"model/{name}" for name in model.files]
            edited = " or ".join(list(filter(self._ledger.is_damaged, names)) or names)
            raise damage(f"{self._folder}/{edited}", f"{_CHANGED}, so it was not executed")
        return source

    def arrays(self) -> dict[str, np.ndarray]:
        """As they are now, unchecked."""
        with opening(self._folder / DATA) as path:
            if path.exists() and not zipfile.is_zipfile(path):  # NumPy would advise unpickling it
                raise ValueError("it is not a whole archive")
            return files.read_record(path).arrays

    def data(self, *, may_differ: bool = False) -> Data:
        """They may differ from what was fitted, if they are for another run."""
        manifest, arrays, reading = self.manifest(), self.arrays(), self._reading()
        parts = {DATA: keys.of_data(arrays), READING: keys.of_reading(reading.coding, reading.idle)}
        for name in [name for name, part in parts.items() if not _agrees(part, manifest)]:
            if not may_differ:
                raise damage(self._folder / name, _CHANGED)
            note(f"{self._folder / name} has changed since that run was fitted.")
        values, upstream = parts_of(arrays)
        return Data(
            values,
            reading.coding,
            matrices=reading.matrices,
            binary=reading.binary,
            doubts=reading.file_doubts,
            settled=frozenset(reading.settled),
            groups=self._groups(),
            upstream=upstream,
        )

    def _groups(self) -> Grouping | None:
        """Those of the last column that a sweep left out, whatever the present one does."""
        if not (self._ledger.lists(GROUPS) or (self._folder / GROUPS).is_file()):
            return None
        with opening(self._folder / GROUPS):
            plain = dict(json.loads(self._ledger.read(GROUPS)))
            return Grouping(plain["column"], tuple(plain["labels"]), tuple(plain["of_row"]))

    def read(self) -> Inputs:
        manifest, source, data = self.manifest(), self.source(), self.data()
        sweep, reading = self.sweep(), self._reading()
        if not self._ledger.lists(SWEEP):
            self._check_sweep(sweep, manifest)
        with opening(self._folder / FUNCTIONS):
            stored = dict(json.loads(self._ledger.read(FUNCTIONS)))
            functions = {reference: ModelSource(**parts) for reference, parts in stored.items()}
        return Inputs(
            manifest.name,
            replace(sweep, conventions=migrations.conventions_of(reading.width_rule)),
            source,
            data,
            manifest.ranges,
            functions,
            manifest.data_note,
            self.extension(),
            reading.labels,
            reading.idle,
            reading.doubts,
        )

    def _check_sweep(self, sweep: Sweep, manifest: Manifest) -> None:
        """For a run that has no copy of it."""
        changed = _differences(keys.of_sweep(sweep), manifest.fingerprint)
        # The fingerprint tells a tuple from a list, and YAML stores both as lists.
        if changed == ["arguments"] and "[" in repr(sweep.arguments):
            doubt(
                f"the arguments in {self._folder / SWEEP} are not as they were fitted: they were "
                "edited, or a tuple was stored as a list. If they were edited, put them back"
            )
        elif changed:
            raise damage(self._folder / SWEEP, f"{_CHANGED}, in {' and '.join(changed)}")
        if "wandb" not in yaml.safe_load(self._ledger.read(SWEEP)):  # every format ends with that
            note(
                f"{self._folder / SWEEP} has lost its last settings, which take their defaults. "
                "If it was cut short, running the original sweep again restores it."
            )

    @property
    def settings_files(self) -> str:
        """Those that the plan is made from, for a message."""
        return " or ".join(filter(None, [SWEEP, FUNCTIONS, self._kind().facts_file]))

    def is_sweep_cut(self) -> bool:
        """Whether sweep.yaml has only lost its end. Any other change is taken for an edit."""
        if not self._ledger.is_damaged(SWEEP):
            return False
        path = self._folder / SWEEP
        found = path.read_bytes().replace(b"\r\n", b"\n").rstrip(b"\0") if path.is_file() else b""
        return self._ledger.read(SWEEP).startswith(found)

    def restorable(self) -> dict[str, str]:
        """The ledger's copy of each input that is damaged. A user may edit sweep.yaml."""
        return {
            name: text
            for name, text in self._ledger.copies.items()
            if (self.is_sweep_cut() if name == SWEEP else self._ledger.is_damaged(name))
        }

    def write(self, inputs: Inputs) -> None:
        """All but the settings. In an existing run, this restores whatever is damaged."""
        ledger, reading, is_resumed = self._ledger, Reading.of_inputs(inputs), self.exist
        manifest = self._resumed(inputs) if is_resumed else _manifest_of(inputs)
        model = {f"model/{name}": text for name, text in inputs.source.files.items()}
        if is_resumed and ledger.lists(kept := f"model/{FROZEN}") and not ledger.is_damaged(kept):
            model.pop(kept, None)
        has_data, copied = self.has_data(manifest), self.restorable()
        ledger.begin()
        if is_resumed:
            self._enter_undamaged(reading)
            damaged = [name for name, text in model.items() if not ledger.says(name, text)]
            damaged += [*copied] if has_data else [DATA, *copied]
            if damaged:
                note(f"{self._folder}: restoring what is missing or damaged: {first_few(damaged)}.")
        else:
            copied = settings_texts(inputs)
        if not has_data:
            ledger.set_aside([DATA])
            files.write_arrays(self._folder / DATA, arrays_of(inputs.data))
        copied[READING] = files.json_text(reading.as_plain())
        ledger.write(model | copied, copied=copied)
        last = {MANIFEST: files.json_text(replace(manifest, format=FORMAT).as_plain())}
        ledger.write(last, copied=last)

    def has_data(self, manifest: Manifest) -> bool:
        with suppress(DamageError):
            return _agrees(keys.of_data(self.arrays()), manifest)
        return False

    def _enter_undamaged(self, reading: Reading) -> None:
        """They are about to be written again, which loses nothing if it only adds to them."""
        with suppress(DamageError):
            added = {name: getattr(reading, name) for name in ("doubts", "file_doubts", "settled")}
            is_same = replace(self._reading(), **added) == reading
            self._ledger.enter([MANIFEST, READING] if is_same else [MANIFEST])

    def _resumed(self, inputs: Inputs) -> Manifest:
        fresh = _manifest_of(inputs)
        try:
            stored = self.manifest()
        except DamageError:
            found = self._fingerprint_of_files(fresh.model)
            stored = replace(fresh, fingerprint=found)
            note(f"{self._folder}: restoring what is missing or damaged: {MANIFEST}.")
        names = {**fresh.fingerprint, **stored.fingerprint}
        wanted = {name: fresh.fingerprint.get(name) for name in names}
        if changed := _differences(wanted, stored.fingerprint):
            raise InputError(
                f"{self._folder} holds a run with different {' and '.join(changed)}, and results "
                "are never mixed. Choose another directory with --out, or delete this one"
            )
        return stored

    def _fingerprint_of_files(self, model: StoredModel) -> dict[str, str]:
        """Without run.json, only they can say which posterior the units belong to."""
        try:
            source = ModelSource(self._texts(model), model.entry, model.function, "")
            reading, path = Reading(), self._folder / READING
            if path.exists():
                reading = Reading.of_text(path.read_bytes())
            return keys.fingerprint(
                source, self.arrays(), self.sweep(), reading.coding, reading.idle
            )
        except DAMAGE:
            raise InputError(
                f"{self._folder / MANIFEST} is missing or damaged, and the other files do not show "
                "that the run is of this model and data. Choose another directory with --out"
            ) from None


def _differences(found: Mapping[str, str | None], known: Mapping[str, str]) -> Sequence[str]:
    return [name for name, value in found.items() if known.get(name) != value]


def _agrees(part: Mapping[str, str | None], manifest: Manifest) -> bool:
    return not _differences(part, manifest.fingerprint)


def new_group(name: str) -> str:
    return f"{name[:_GROUP_LETTERS]}-{secrets.token_hex(3)}"


def fingerprint_of(inputs: Inputs) -> dict[str, str]:
    data = inputs.data
    return keys.fingerprint(inputs.source, arrays_of(data), inputs.sweep, data.coding, inputs.idle)


def _manifest_of(inputs: Inputs) -> Manifest:
    source = inputs.source
    return Manifest(
        format=FORMAT,
        name=inputs.name,
        group=new_group(inputs.name),
        fingerprint=fingerprint_of(inputs),
        model=StoredModel(list(source.files), source.entry, source.function),
        data_note=inputs.data_note,
        ranges=dict(inputs.ranges),
        versions=versions(),
    )


def settings_texts(inputs: Inputs) -> dict[str, str]:
    """The files that a later sweep may change, by name."""
    stored = {"model": f"model/{inputs.source.entry}:{inputs.source.function}", "data": [DATA]}
    if inputs.data.upstream:
        stored["upstream"] = [DATA]
    functions = {key: asdict(source) | {"folder": ""} for key, source in inputs.functions.items()}
    texts = {
        SWEEP: yaml.safe_dump(
            inputs.sweep.as_plain() | stored, sort_keys=False, allow_unicode=True
        ),
        FUNCTIONS: files.json_text(functions),
    }
    if inputs.data.groups:
        texts[GROUPS] = json.dumps(vars(inputs.data.groups)) + "\n"
    if inputs.extension.facts:
        texts[inputs.extension.facts_file] = files.json_text(inputs.extension.facts)
    return texts


@cache
def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"vmp-ray": RELEASE, **found, "python": platform.python_version()}
