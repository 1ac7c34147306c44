import json
import os
import pickle
from dataclasses import replace

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_SEEDS, MAX_TEXT_BYTES
from tests.model.models import model_of, noisy

SCAN = noisy((6, 7, 8))
MODEL = replace(
    model_of(
        threshold=100.1,
        size=7,
        aspect=(1.567, 1.0, 1.0),
        limits=(80.0, np.inf),
        features=["ridge", "std"],
        dark=True,
        generosity=0.25,
        lam=0.1 + 0.2,
        boxes=[((0, 3), (1, 5), (2, 8))],
        reach=2.5,
        include=[[1, 2, 3], [5, 0, 7]],
        exclude=[[4, 4, 4]],
    ),
    unmet=((5, 0, 7),),
    effects={"ridge": -12.5},
)


@pytest.fixture
def path(tmp_path):
    MODEL.save(tmp_path / "model.json")
    return tmp_path / "model.json"


def places(node):
    """Each (container, key) in some JSON."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


@pytest.mark.parametrize("model", [MODEL, model_of(method="paper"), faith.Model.plain(-0.5)])
def test_all_that_a_model_holds_comes_back(model, tmp_path):
    model.save(str(tmp_path / "schädel 模型.json"))
    loaded = faith.load_model(str(tmp_path / "schädel 模型.json"))
    for name in ("settings", "space", "weights", "limits", "unmet", "effects", "fingerprint"):
        assert getattr(loaded, name) == getattr(model, name)
    for name in ("include", "exclude"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    np.testing.assert_array_equal(loaded.threshold_map(SCAN), model.threshold_map(SCAN))


def test_the_file_is_readable_json_with_a_seed_to_a_line(path):
    stored = json.loads(path.read_bytes())
    assert (stored["format_version"], stored["weights"]["ridge"]) == (2, -2)
    assert "[1, 2, 3]," in [line.strip() for line in path.read_text().splitlines()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.usefixtures("own_features")
def test_a_file_that_notepad_saved_gives_the_same_model(encoding, path):
    faith.register_feature('Größe "[1]"', np.ptp)
    model = model_of({'Größe "[1]"': 0.5})
    model.save(path)
    path.write_text(path.read_text("utf-8") + "\n\n", encoding, newline="\r\n")
    assert faith.load_model(path).to_dict() == model.to_dict()


@pytest.mark.usefixtures("own_features")
def test_a_missing_feature_is_named_unless_it_is_unused(path):
    stored = MODEL.to_dict()
    path.write_text(json.dumps(stored | {"weights": {"grain": 1.5, "unused": 0}}))
    with pytest.raises(FaithError, match=r"model\.json: Unknown feature 'grain'\..*register_feature"):
        faith.load_model(path)
    faith.register_feature("grain", np.ptp)
    assert faith.load_model(path).weights["grain"] == 1.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not valid JSON"),
        (b"z,y,x\n1,2,3\n", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        (b"[]", "not a FAITH model"),
        (b'{"zarr_format": 3}', "not a FAITH model"),
        (pickle.dumps({"weights": 1}), "not a text file"),
        (b" " * (MAX_TEXT_BYTES + 1), "larger than the limit"),
    ],
    ids=range(7),
)
def test_another_kind_of_file_is_refused(content, message, path):
    path.write_bytes(content)
    with pytest.raises(FaithError, match=message) as caught:
        faith.load_model(path)
    assert str(path) in str(caught.value)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("format_version", 4, "Upgrade"),
        ("format_version", None, "format_version.*Restore"),
        ("threshold", "226", "threshold must be a finite number"),
        ("ridge", np.nan, "weight of 'ridge'"),
        ("ridge", 1e300, "too large"),
        ("noise", 0, "noise"),
        ("inner_size", 4, "odd"),
        ("inner_size", 9, "exceeds"),
        ("aspect", [1, 1], "three numbers"),
        ("lowest", 101, "outside its limits"),
        ("include", [[1, 2]], "include seed"),
        ("include", [[1, 2, -3]], "include seed"),
        ("include", [[1, 2, 3]] * (MAX_SEEDS + 1), "limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_entry_is_named(key, value, message, path):
    stored = MODEL.to_dict()
    next(node for node, name in places(stored) if name == key)[key] = value
    path.write_text(json.dumps(stored))
    with pytest.raises(FaithError, match=message):
        faith.load_model(path)


def test_an_entry_given_twice_is_ambiguous(path):
    path.write_text(path.read_text().replace('"bias"', '"ridge"'))
    with pytest.raises(FaithError, match=r"'ridge'.*twice"):
        faith.load_model(path)


def refused_or_usable(load, source):
    try:
        model = load(source)
    except FaithError:
        return "refused"
    assert model.apply(SCAN).max() <= 1
    assert np.isfinite(model.threshold_map(SCAN)).all()
    return "usable"


@pytest.mark.parametrize(
    "value",
    [..., None, True, -1, 0, 2.5, 1e-300, 1e300, -1e300, 10**400, np.inf, "a", [], [[]], {"a": 1}],
    ids=lambda value: str(value)[:9],
)
def test_any_entry_lost_or_replaced_gives_a_message_or_a_usable_model(value):
    outcomes = []
    for index in range(len(list(places(MODEL.to_dict())))):
        stored = MODEL.to_dict()
        node, key = list(places(stored))[index]
        node[key] = value
        if value is ...:
            del node[key]
        outcomes.append(refused_or_usable(faith.Model.from_dict, stored))
    assert "refused" in outcomes


def test_damaged_bytes_give_a_message_or_a_usable_model(path):
    clean, rng, outcomes = path.read_bytes(), np.random.default_rng(0), set()
    for _ in range(300):
        at, lost = rng.integers(len(clean)), rng.choice([0, 1, 1, 20, len(clean)])
        path.write_bytes(clean[:at] + bytes([rng.choice(list(b'09e-.,"]}\0\xff'))]) + clean[at + lost :])
        outcomes.add(refused_or_usable(faith.load_model, path))
    assert outcomes == {"refused", "usable"}


@pytest.mark.parametrize(("name", "message"), [("missing.json", "does not exist"), (".", "is a folder")])
def test_no_file_is_refused(name, message, tmp_path):
    with pytest.raises(FaithError, match=message):
        faith.load_model(tmp_path / name)


@pytest.mark.parametrize("name", ["missing/model.json", "folder", "model.json/model.json", ""])
def test_a_place_that_cannot_be_written_is_named(name, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    (path.parent / "folder").mkdir()
    with pytest.raises(FaithError, match="Cannot save"):
        MODEL.save(name)
    assert sorted(file.name for file in path.parent.rglob("*")) == ["folder", "model.json"]


def test_a_full_disk_keeps_the_old_model(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FaithError, match="No space"):
        faith.Model.plain(5).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert faith.load_model(path).fingerprint == MODEL.fingerprint
