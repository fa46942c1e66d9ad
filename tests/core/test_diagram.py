import itertools

import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from matplotlib.patches import FancyArrowPatch

import epijax as ej
from tests.models.equations import with_random_rates


@pytest.mark.parametrize(
    ("model", "arrows", "label"),
    [
        (ej.models.SEIRS(dist.LogNormal(), ej.Steps([1, 2], at=[3]), 0.2, 0.1, mu=0.01), 4 + 1 + 4, "waning"),
        (with_random_rates(ej.models.SEIAHR), 9, "silent onset"),
        (ej.patches(ej.models.SIR(1, 1), groups=[0, 1], population=[1, 1], movement={(0, 1): 1}), 2 + 3, "movement"),
    ],
)
def test_every_compartment_and_flow_is_drawn_and_no_text_overlaps(model, arrows, label):
    ax = ej.flow_diagram(model)
    assert {*model.compartments, label} <= {text.get_text() for text in ax.texts}
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == arrows
    extents = [text.get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(extents, 2))
    pyplot.close(ax.figure)
