import numpy as np
import pytest

from napari_faith import FaithError, read_seeds
from napari_faith.inputs.limits import MAX_SEEDS
from napari_faith.io.seeds import write_seeds

INCLUDE, EXCLUDE = [[1, 20, 300], [4, 50, 1600]], [[7, 80, 900]]
CLEAN = "z,y,x,kind\n1,20,300,include\n4,50,1600,include\n7,80,900,exclude\n"
FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Seeds for the Schädel, as z y x,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.split()),
    "capitals": CLEAN.upper(),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "any order": 'Kind,X,note,Z,Y\n,300,"a, b",1,20\nExclude,900,,7,80\ninclude,1600,,4,50',
    "decimal commas": "z;y;x;kind\n1,0;19,6;300,4;include\n4;50;1600,00;\n7;80,125;9,0E+02;exclude\n",
    "grouped thousands": CLEAN.replace("1600", '"1,600.2"'),
    "grouped by spaces": CLEAN.replace("1600", "1\xa0600"),
    "units and totals": CLEAN.replace("kind\n", "kind\npx,px,px,-\n") + "Total,150,2800,\n",
    "comments": "```\n" + CLEAN + "# 9,9,9,include\n```\n",
    "two files joined": CLEAN.replace("7,80", "z,y,x,kind\n7,80"),
    "kinds under another name": CLEAN.replace("kind", "label"),
    "napari": "index,axis-0,axis-1,axis-2,kind\n0.0,1.0,19.875,300.2,include\n1.0,4.0,50.1,1600.0,include\n"
    "2.0,7.0,80.0,899.7,exclude\n",
}


def seeds_in(folder, text, encoding="utf-8"):
    (folder / "Saat ä.csv").write_bytes(text.encode(encoding))
    return tuple(seeds.tolist() for seeds in read_seeds(folder / "Saat ä.csv"))


@pytest.mark.parametrize("form", FORMS)
def test_files_as_spreadsheets_save_them(tmp_path, form):
    for encoding in ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert seeds_in(tmp_path, FORMS[form], encoding) == (INCLUDE, EXCLUDE), encoding


def test_without_kinds_all_are_included(tmp_path):
    assert seeds_in(tmp_path, "x,y,z\n3,2,1\n") == ([[1, 2, 3]], [])


def test_a_napari_file_reworked_by_hand(tmp_path):
    text = "Index,Axis 0,Axis 1,Axis 2\n0,１２,2,3\n1,4,5,6\nTotal,16,7,9\n"
    assert seeds_in(tmp_path, text) == ([[12, 2, 3], [4, 5, 6]], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("1,2,3\n", "no header row"),
        ("z,y,x (mm)\n1,2,3\n", "voxel indices"),
        ("z,y,x\n1,2,3\n1,2\n", "line 3: x must be a number"),
        ("z,y,x\n1,nan,3\n", "line 2: y must be a number, not 'nan'"),
        ("z,y,x\n#DIV/0!,2,3\n", "line 2: z must be a number"),
        ("z,y,x\nmm,mm,mm\n1,2,3\n", "line 2: z must be a number"),
        ("z,y,x\n1,2,1e99\n", "far outside"),
        ("z,y,x,kind\n1,2,3,bone\n", "include or exclude, not 'bone'"),
        ("z,y,x\n1,5,2,5,3,5\n", "semicolons"),
        ("z;y;x\n1;2;1.600\n", "fraction or a number over a thousand"),
        ('z,y,x\n1,2,"1,600"\n', "fraction or a number over a thousand"),
        ("z,y,x,Z\n1,2,3,4\n", "two columns named z"),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,1,2,3,4\n", "3-D points"),
        ("PK\3\4\0\0\0xl", "not a text file"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(FaithError, match=message):
        seeds_in(tmp_path, text)


def test_the_limit_on_seeds(tmp_path):
    assert len(seeds_in(tmp_path, "z,y,x\n" + "1,2,3\n" * MAX_SEEDS)[0]) == MAX_SEEDS
    with pytest.raises(FaithError, match="more than 10,000 seeds"):
        seeds_in(tmp_path, "z,y,x\n" + "1,2,3\n" * (MAX_SEEDS + 1))


def test_no_file(tmp_path):
    with pytest.raises(FaithError, match="does not exist"):
        read_seeds(tmp_path / "seeds.csv")
    with pytest.raises(FaithError, match="is a folder"):
        read_seeds(tmp_path)


def test_writing(tmp_path):
    write_seeds(tmp_path / "seeds.csv", np.add(INCLUDE, 0.2), EXCLUDE)
    assert (tmp_path / "seeds.csv").read_text() == CLEAN
