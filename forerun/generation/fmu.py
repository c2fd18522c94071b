"""A controller as an FMI 2.0 co-simulation FMU."""

import io
import itertools
import re
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path

from forerun.generation.source import templates
from forerun.generation.toolchain import Build
from forerun.plan import Plan


def packed_fmu(plan: Plan, sources: Mapping[str, str], name: str, build: Build | None) -> bytes:
    """The archive, with a binary for this computer if there is a `build`."""
    identifier = re.sub(r"\W", "_", name, flags=re.ASCII)
    if not identifier[:1].isalpha():
        identifier = f"controller_{identifier}"
    values = {
        "plan": plan,
        "identifier": identifier,
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}",
        "next_reference": itertools.count().__next__,
    }
    interface, description = (
        templates().get_template(f"{file}.jinja").render(values)
        for file in ("fmu.c", "modelDescription.xml")
    )
    files: dict[str, str | bytes] = {"modelDescription.xml": description}
    files |= {f"sources/{file}": text for file, text in {**sources, "fmu.c": interface}.items()}
    if build:
        import fmpy  # for the standard's headers, and its name for this platform

        headers = Path(fmpy.__file__).parent / "c-code"
        binary = f"binaries/{fmpy.platform}/{identifier}{fmpy.sharedLibraryExtension}"
        files[binary] = build.library(interface, f"-I{headers}", "-DDISABLE_PREFIX").read_bytes()

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for file, content in files.items():
            # Without a date, the same plan gives the same bytes.
            entry = zipfile.ZipInfo(file)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
