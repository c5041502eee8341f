"""An FMU for co-simulation, by version 2.0 of the Functional Mock-up Interface."""

from pathlib import Path

from tubegen.errors import ArgumentError
from tubegen.files.storage import digest
from tubegen.targets.archive import encoded, require_replaceable, write_archive
from tubegen.targets.fmu_variables import Variables
from tubegen.targets.library import Library
from tubegen.targets.platforms import PLATFORMS, binary_for

# In lower case, as some file systems see them.
_STANDARD_HEADERS = ("fmi2functions", "fmi2functiontypes", "fmi2typesplatform")


def write_fmu(library: Library, path: Path, platforms: list[str]) -> list[str]:
    require_replaceable(path)  # before the slow part
    name, variables = library.name, Variables(library.build)
    if name.lower() in _STANDARD_HEADERS:
        raise ArgumentError(f"name {name!r} is that of a header of FMI; choose another")
    guid = digest(repr([library.key, library.sampling_time, variables.listed]).encode())[:32]
    templates = {f"{name}_fmu.c": "fmu.c", "standalone/fmi2Functions.h": "fmi2Functions.h"}
    sources = library.sources | library.filled("fmu", templates, variables=variables, guid=guid)
    description = {"modelDescription.xml": "modelDescription.xml"}
    files = encoded(library.filled("fmu", description, variables=variables, guid=guid))
    files |= encoded(sources, "sources/")
    for platform in platforms:
        binary = binary_for(platform, encoded(sources), ["-Istandalone", f"{name}.c", f"{name}_fmu.c"])
        files[f"binaries/{platform}/{name}{PLATFORMS[platform][0]}"] = binary
    write_archive(path, files)
    return [f"It has the sources, and binaries for: {', '.join(platforms) or 'no platform'}"]
