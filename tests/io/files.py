"""Small scans in each format, written by that format's own library or from the vendor's description."""

import struct
import zlib

import numpy as np
import pydicom
import SimpleITK as sitk
import zarr
from pydicom import uid
from scipy.spatial.transform import Rotation

from napari_faith import open_volume
from napari_faith.volume import Geometry

#: Anisotropic, flipped and oblique.
OBLIQUE = Geometry(
    (2.5, 0.75, 0.5),
    "mm",
    (-40.0, 12.5, 103.0),
    tuple(map(tuple, (Rotation.from_euler("zyx", (20, -10, 15), degrees=True).as_matrix() * (1, -1, 1)).tolist())),
)


def voxels(shape=(5, 6, 7), dtype="uint16", seed=0):
    """Random values that use every byte of the type."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.normal(0, 1000, shape).astype(dtype)
    info = np.iinfo(dtype)
    return rng.integers(info.min, info.max, shape, dtype.name, endpoint=True).astype(dtype)


def check(path, expected, spacing=None, unit=None, /, **options):
    """Open `path`, and compare it with what was saved."""
    volume = open_volume(path, **options)
    np.testing.assert_array_equal(volume.array[...], expected)
    assert volume.shape == expected.shape
    assert volume.dtype.isnative
    if spacing is not None:
        np.testing.assert_allclose(volume.spacing, spacing, rtol=1e-5)
        assert volume.unit == unit
    return volume


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


def itk_image(array, geometry=OBLIQUE):
    image = sitk.GetImageFromArray(array)
    image.SetSpacing(geometry.spacing[::-1])
    image.SetOrigin(geometry.origin[::-1])
    image.SetDirection(np.array(geometry.direction)[::-1, ::-1].ravel().tolist())
    return image


def itk_affine(image):
    """From voxel index to world, both in z, y, x order, as ITK itself places the voxels."""
    corner, *steps = (
        np.array(image.TransformIndexToPhysicalPoint(i))[::-1] for i in [(0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)]
    )
    return np.vstack([np.column_stack([*(step - corner for step in steps), corner]), (0, 0, 0, 1)])


def dicom(image, z=0.0, **tags):
    """One axial CT slice, or several frames."""
    header = pydicom.Dataset()
    header.SOPClassUID, header.Modality = uid.CTImageStorage, "CT"
    header.SeriesInstanceUID, header.SeriesNumber = "1.2.3", 2
    header.ImagePositionPatient = [-10, -20, z]
    header.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    header.PixelSpacing, header.SliceThickness = [0.75, 0.5], 5
    header.set_pixel_data(image, "MONOCHROME2", 8 * image.itemsize)
    for name, value in tags.items():
        setattr(header, name, value)
    return header


def save_dicom(path, header):
    header.save_as(path, enforce_file_format=True)
    return path


def dicom_series(folder, array, places=None, **tags):
    """Slices 2 mm apart, with no suffix, whose names and instance numbers are in no order."""
    folder.mkdir(exist_ok=True, parents=True)
    places = 2.0 * np.arange(len(array)) if places is None else places
    start = len(list(folder.iterdir()))
    numbers = (start + np.random.default_rng(1).permutation(len(array))).tolist()
    return [
        save_dicom(folder / f"IM{number}", dicom(image, float(z), InstanceNumber=number, **tags))
        for image, z, number in zip(array, places, numbers, strict=True)
    ]


def ome_zarr(path, channels, version="0.5"):
    """Two levels of a c, z, y, x array, whose voxels are 3 × 2 × 1 µm."""
    group = zarr.open_group(path, zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for level, step in enumerate((1, 2)):
        group.create_array(str(level), data=channels[:, ::step, ::step, ::step], chunks=(1, 2, 4, 4))
        scale = {"type": "scale", "scale": [1, 3 * step, 2 * step, step]}
        shift = {"type": "translation", "translation": [0, 30, 20, 10]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale, shift]})
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "micrometer"} for n in "zyx"),
    ]
    attributes = {
        "multiscales": [{"version": version, "axes": axes, "datasets": datasets}],
        "omero": {"channels": [{"label": "80 kV"}, {"label": "140 kV"}]},
    }
    group.attrs.update(attributes if version == "0.4" else {"ome": {"version": version, **attributes}})
    return path


# Each text header describes 5 × 6 × 7 voxels of uint16, 2.5 × 0.75 × 0.5 apart, in the file NAME.
HEADERS = {
    ".vgi": """{volume1}
[representation]
size = 7 6 5
datatype = float
bitsperelement = 32
[file1]
SkipHeader = 0
FileFormat = raw
Size = 7 6 5
Name = NAME
Datatype = unsigned integer
BitsPerElement = 16
{volumeprimitive12}
[geometry]
resolution = 0.5 0.75 2.5
unit = µm
[volume]
volume = volume1
{scene}
[geometry]
resolution = 9 9 9
unit = m
""",
    ".dat": """# Schädel
ObjectFileName:\tNAME
Resolution:\t7 6 5
SliceThickness: 0.5 0.75 2.5  # x y z
Format: USHORT
Unit: µm
""",
    ".mhd": """ObjectType = Image
NDims = 3
Comment = Schädel
DimSize = 7 6 5
ElementSpacing = 0.5 0.75 2.5
DistanceUnits = µm
ElementType = MET_USHORT
ElementDataFile = NAME
""",
    ".nhdr": """NRRD0004
# Schädel
type: unsigned short
dimension: 3
sizes: 7 6 5
spacings: 0.5 0.75 2.5
units: "µm" "µm" "µm"
endian: little
encoding: raw
data file: NAME
""",
    ".pcr": """[General]
Comment=Schädel
[VolumeData]
Volume_SizeX=7
Volume_SizeY=6
Volume_SizeZ=5
VoxelSizeRec=0.5
Format=5
""",
}


def with_header(folder, suffix, stem="scan", *, text=None, encoding="utf-8"):
    """`voxels()` in a raw file, and a header beside it."""
    data = folder / f"{stem}{'.vol' if suffix in ('.vgi', '.pcr') else '.raw'}"
    voxels(dtype="<u2").tofile(data)
    header = folder / f"{stem}{suffix}"
    header.write_bytes((text or HEADERS[suffix]).replace("NAME", data.name).encode(encoding))
    return header, data


def skyscan_log(prefix="Schädel_rec", first=98, last=102, width=7):
    return f"""[System]
Camera Pixel Size (um)=9.0
[Acquisition]
Image Pixel Size (um)=3.5
[Reconstruction]
First Section={first}
Last Section={last}
Result Image Width (pixels)={width}
Pixel Size (um)=7.25
[File name convention]
Filename Prefix={prefix}
"""


def rek(array):
    header = bytearray(2048)
    struct.pack_into("<4H", header, 0, array.shape[2], array.shape[1], 8 * array.itemsize, array.shape[0])
    struct.pack_into("<2f", header, 584, 12.5, 25.0)
    return bytes(header) + array.tobytes()


def amira(array, encoding="BINARY-LITTLE-ENDIAN", codec=None):
    """With voxels 2.5 × 0.75 × 0.5 apart, of which the first lies at z, y, x = 3, 2, 1."""
    depth, height, width = array.shape
    data = array.astype(array.dtype.newbyteorder(">" if encoding == "BINARY" else "<")).tobytes()
    if encoding == "ASCII":
        data = "\n".join(map(str, array.ravel().tolist())).encode()
    elif codec == "HxZip":
        data = zlib.compress(data)
    elif codec == "HxByteRLE":
        threes = (data[n : n + 3] for n in range(0, len(data), 3))
        data = b"".join(bytes([len(r), r[0]]) if len(set(r)) == 1 else bytes([128 + len(r)]) + r for r in threes)
    kind = {"uint8": "byte", "int16": "short", "uint16": "ushort", "float32": "float"}[array.dtype.name]
    header = f"""# AmiraMesh {encoding} 2.1

define Lattice {width} {height} {depth}

Parameters {{
    BoundingBox 1 {1 + 0.5 * (width - 1)} 2 {2 + 0.75 * (height - 1)} 3 {3 + 2.5 * (depth - 1)},
    CoordType "uniform"
}}

Lattice {{ {kind} Data }} @1{f"({codec},{len(data)})" if codec else ""}

# Data section follows
@1
"""
    return header.encode() + data + b"\n"


def txm(array, *, scatter=False):
    info = {
        "NoOfImages": struct.pack("<I", array.shape[0]),
        "ImageHeight": struct.pack("<I", array.shape[1]),
        "ImageWidth": struct.pack("<I", array.shape[2]),
        "DataType": struct.pack("<I", {"uint16": 5, "float32": 10}[array.dtype.name]),
        "PixelSize": struct.pack("<f", 1.25),
    }
    storages = {"ImageInfo": info}
    for n, image in enumerate(array):
        storages.setdefault(f"ImageData{n // 100 + 1}", {})[f"Image{n + 1}"] = image.tobytes()
    return _ole(storages, scatter)


_END, _FREE = 0xFFFFFFFE, 0xFFFFFFFF


class _Sectors:
    def __init__(self, size, scatter):
        self.size, self.scatter, self.data, self.table = size, scatter, b"", []

    def add(self, content):
        """Store `content` as a chain, and return its first sector."""
        first, starts = len(self.table), range(0, len(content), self.size)
        for start in starts:
            self.data += content[start : start + self.size].ljust(self.size, b"\0")
            self.table.append(_END if start == starts[-1] else len(self.table) + 1 + self.scatter)
            if self.scatter:
                self.data += b"\xaa" * self.size
                self.table.append(_FREE)
        return first


def _ole(storages, scatter):
    """An OLE2 compound file with one level of storages."""
    large, small = _Sectors(512, scatter), _Sectors(64, scatter)
    entries = [["Root Entry", 5, _FREE, 1, 0, 0]]  # name, type, next sibling, child, sector, length
    for number, (name, streams) in enumerate(storages.items(), 1):
        after = len(entries) + 1 + len(streams) if number < len(storages) else _FREE
        entries.append([name, 1, after, len(entries) + 1, 0, 0])
        for count, (stream, content) in enumerate(streams.items(), 1):
            sector = (small if len(content) < 4096 else large).add(content)
            entries.append(
                [stream, 2, len(entries) + 1 if count < len(streams) else _FREE, _FREE, sector, len(content)]
            )
    entries[0][4:] = large.add(small.data), len(small.data)
    small_sectors = -(-len(small.table) // 128)
    small_table = large.add(np.array(small.table, "<u4").tobytes().ljust(512 * small_sectors, b"\xff"))
    form = "<64sHBB3I36xIQ"
    directory = large.add(
        b"".join(
            struct.pack(form, name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, _FREE, *rest)
            for name, kind, *rest in entries
        )
    )
    count = -(-len(large.table) // 127)
    homes = [*range(len(large.table), len(large.table) + count), *[_FREE] * (109 - count)]
    table = np.array(large.table + [0xFFFFFFFD] * count, "<u4").tobytes().ljust(512 * count, b"\xff")
    fields = (0x3E, 3, 0xFFFE, 9, 6, 0, count, directory, 0, 4096, small_table, small_sectors, _END, 0)
    return struct.pack("<8s16x5H6x9I109I", bytes.fromhex("d0cf11e0a1b11ae1"), *fields, *homes) + large.data + table
