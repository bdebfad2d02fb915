"""Files as other programs write them."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr


def write_v73(path, **variables):
    """A file laid out as MATLAB's save -v7.3 does it."""

    def records(x):
        return np.rec.fromarrays([x.real, x.imag], names="real,imag") if np.iscomplexobj(x) else x

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in variables.items():
            if scipy.sparse.issparse(x):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"], node["jc"] = x.shape[0], x.indptr.astype("u8")
                if x.nnz:
                    node["data"], node["ir"] = records(x.data), x.indices.astype("u8")
            else:
                node = file.create_dataset(name, data=records(x.T))
            node.attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, x):
    with h5py.File(path, "w") as file:
        file["run/fields/u"], file["run/t"], file["note"] = x, np.arange(3.0), "text"


def write_zarr(path, x):
    zarr.open_group(path).create_array("run/u", shape=x.shape, dtype=x.dtype)[...] = x


def write_netcdf(path, x, dimensions, dtype, kind="NETCDF4", **attributes):
    """The result is what netCDF4 reads back, with NaN for a mask."""
    netCDF4 = pytest.importorskip("netCDF4")
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip(dimensions, x.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable(dimensions[0], "f8", dimensions[:1])[:] = np.arange(len(x))
        variable = file.createVariable(
            "u", dtype, dimensions, fill_value=attributes.pop("_FillValue", None)
        )
        variable.setncatts(attributes)
        variable[:] = x
        return np.ma.filled(variable[:].astype(float), np.nan)
