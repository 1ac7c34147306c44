import json
from dataclasses import replace

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.inputs.settings import Settings
from napari_faith.project import Material, Project, RunChoices, Seeds, codec
from napari_faith.project.project import History
from napari_faith.steps import with_values
from tests.run.scenes import material

START = Project((Material(),))


def at(threshold):
    return START.with_each(lambda one: one.edited(settings=Settings(threshold)))


def test_a_gesture_is_one_step_and_an_edit_that_changes_nothing_is_none():
    history = History(START)
    for threshold, goes_on in ((1, True), (2, True), (2, False), (3, False), (3, False), (4, True)):
        history.record(at(threshold), "drag", goes_on=goes_on)
    history.record(at(5))
    assert list(history.past) == [START, at(2), at(3), at(4)]
    assert history.undo()
    assert history.undo()
    assert history.redo()
    assert (history.present, list(history.future)) == (at(4), [at(5)])
    history.record(at(6), "drag")
    assert (history.past[-1], history.redo()) == (at(4), False)


def test_a_model_outlasts_only_edits_that_do_not_teach():
    bone = material(faith.Model.plain(3))
    assert bone.edited(name="b", seeds=Seeds(keep=((1, 2, 3),)), steps=with_values((), {"solid": 2})).model
    assert not bone.edited(seeds=Seeds(include=((1, 2, 3),))).model
    assert not bone.edited(settings=Settings(4)).model


@pytest.mark.parametrize("seed", range(20))
def test_any_project_comes_back_from_its_document(seed):
    rng = np.random.default_rng(seed)

    def some(*choices):
        return choices[rng.integers(len(choices))]

    def points(axes):
        return tuple(map(tuple, rng.integers(0, 99, (rng.integers(3), axes)).tolist()))

    def random_material(number):
        steps = [{"min_size": some(0, 1, 7), "keep": points(3)}, {"solid": some(0, 3)}, {"fill_holes": some(0, 9)}]
        steps = sum((with_values((), steps[n]) for n in rng.integers(3, size=rng.integers(4))), ())
        one = replace(material(faith.Model.plain(number), f"Zähne {number}"), steps=steps)
        one = replace(one, seeds=Seeds(*(points(some(2, 4)) for _ in range(4))))
        return some(one, replace(one, model=None), replace(one, settings=Settings(number, size=5, boxes=["1:2,:,:"])))

    materials = tuple(map(random_material, range(rng.integers(1, 4))))
    box, choices = ((0, 5), (1, 7), (2, 9)), some(RunChoices(), RunChoices("a.tif", True, True, (((0, 1),) * 3,)))
    project = Project(materials, {"path": None}, some(None, box), current=len(materials) - 1, choices=choices)
    back = codec.decode(json.loads(json.dumps(codec.encode(project))))
    assert back == project
    models = [[one.model and one.model.fingerprint for one in each.materials] for each in (back, project)]
    assert models[0] == models[1]
