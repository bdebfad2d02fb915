"""One module for each family of formats, and telling them apart."""

from __future__ import annotations

import re
import zipfile

from ..text import source as text
from ..text.table import text_variables
from ..variables import Request, Variable
from . import arrays, foam, hdf5, market, matlab, netcdf, petsc, spreadsheet, vtk, xdmf, zarr

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_SCRIPT = "load it with its own library, and save the matrix as .npy"
_BY_PARAVIEW = "open it in ParaView, and save it as VTU after Merge Blocks"
# Formats that are known and not read, by their first bytes or else by their endings.
_UNREAD = {
    "an old Excel workbook": (rb"\xd0\xcf\x11\xe0", "", "save it as xlsx or CSV"),
    "an OpenDocument spreadsheet": (rb"PK.*opendocument", ".ods", "save it as xlsx or CSV"),
    "a binary Octave workspace": (rb"Octave-1-[LB]", "", "save it from Octave with save -v7"),
    "a Parquet or Arrow file": (rb"PAR1|ARROW1", "", _BY_SCRIPT),
    "a pickle, and nothing is unpickled": (rb"\x80[\x02-\x05]|PK.*data\.pkl", "", _BY_SCRIPT),
    "a GRIB file": (rb"GRIB.{3}[\x01\x02]", "", "convert it to NetCDF"),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", "", "convert it with h4toh5"),
    "a NetCDF file of the CDF-5 kind": (rb"CDF\x05", "", "convert it with nccopy -k nc4"),
    "a FITS file": (rb"SIMPLE  =", "", _BY_SCRIPT),
    "compressed by bzip2, xz or zstd": (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "", "unpack it"),
    "a binary Tecplot file": (rb"#!TDV|#!SZPLT", "", _BY_PARAVIEW),
    "a legacy VTK file": (rb"# vtk DataFile", "", _BY_PARAVIEW),
    "ParaView's list of a series": (None, ".series", "name the files, as with 'step*.vtu:NAME'"),
    "a Gmsh file": (rb"\$MeshFormat", "", "convert it to VTU with meshio"),
    "an EnSight case": (rb"(#[^\n]*\n|\s)*FORMAT\s+type:\s*ensight", "", _BY_PARAVIEW),
    "a Fluent case or solution": (rb'\([01] "', "", "export it from Fluent as ASCII"),
    "a COMSOL model": (None, ".mph", "export the data from COMSOL as a spreadsheet"),
    "an Abaqus or Ansys result file": (None, ".odb .fil .rst .rth", "export the field as text"),
    "a Harwell–Boeing file": (None, ".hb .rb .rua .rsa", "convert it with scipy.io.hb_read"),
    "an ADIOS store": (None, ".bp .bp4 .bp5", _BY_PARAVIEW),
}


def variables_in(request: Request) -> list[Variable]:
    path, start = request.path, b""
    if not path.is_dir():
        with path.open("rb") as stream:
            start = stream.read(4104)
    if start.startswith(b"\x93NUMPY"):
        return arrays.npy_variables(request)
    if any(start[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048, 4096)):
        return hdf5.variables(request)
    for kind, (magic, endings, remedy) in _UNREAD.items():
        if (magic and re.match(magic, start[:200], re.DOTALL)) or path.suffix in endings.split():
            raise ValueError(f"it is {kind}; wdeim does not read that, so {remedy}")
    if path.is_dir() or path.suffix == ".foam":
        return zarr.variables(request) if zarr.is_store(path) else foam.case_variables(request)
    if start.startswith(b"PK"):
        archive = request.files.enter_context(zipfile.ZipFile(path))
        if "xl/workbook.xml" in archive.namelist():
            return spreadsheet.variables(request)
        return arrays.npz_variables(archive)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf.variables(request)
    if petsc.is_petsc(start):
        return petsc.variables(request)
    # Version 4 has no mark but a small number. Octave may gzip its text under the same ending.
    is_v4 = path.suffix.lower() == ".mat" and b"\0" in start[:4] and start[:2] != text.GZIP_MARK
    if is_v4 or start.startswith(b"MATLAB 5"):
        return matlab.variables(request)
    if b"<Xdmf" in start:
        return xdmf.variables(request)
    if b"<VTKFile" in start:
        return vtk.variables(request)
    with text.unpacked(path) as stream:
        if re.search(rb"(?m)^\s*FoamFile\s*\{", stream.read(4096)):
            return foam.file_variables(request)
    with text.decoded(path) as lines:
        is_market = lines.read(4096).lstrip("\ufeff \t\n")[:14].lower() == "%%matrixmarket"
    return market.variables(request) if is_market else text_variables(request)
