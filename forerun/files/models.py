"""Model files: .json, .toml, .mat and .npz."""

import json
from pathlib import Path

from forerun.files.fields import PLANT_KEYS, plant_from_fields, plant_to_fields
from forerun.files.objects import plant_from_object
from forerun.files.text import MAX_TOML_BYTES, naming, read_text
from forerun.plant import Plant

__all__ = ["PLANT_KEYS", "plant_from_fields", "plant_from_object", "plant_to_fields", "read_model"]


def read_model(path: Path) -> Plant:
    fields = json.loads(read_text(path, MAX_TOML_BYTES))
    with naming(path):
        return plant_from_fields({key: fields.get(key) for key in PLANT_KEYS})
