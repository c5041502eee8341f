import numpy as np
import pytest

import tubegen
from cases import cart
from tubegen import plots
from tubegen.report.projections import tube_sections


def test_the_drawn_tube_is_as_wide_as_the_tightening(linear):
    problem = linear.problem
    linear.update(M=[[1, 0.2], [0.3, 1], [-1, 0], [0.1, -1]], m=[0.03, 0.01, 0.02, 0.04])
    rows = problem.constraints.C - problem.constraints.D @ problem.K
    sections = tube_sections(problem, linear.disturbance, np.eye(2), problem.horizon)
    reach = [(section @ rows.T).max(axis=0) for section in sections]
    np.testing.assert_allclose(reach, linear.tightening, atol=1e-10)


@pytest.mark.parametrize("changes", [{}, {"constraints": None, "disturbance": None, "terminal_set": False}])
def test_any_text_is_drawn_as_text(changes, tmp_path):
    text = r"$\nonsense$"
    named = {text: tubegen.compile(cart(**changes))}
    for figure in (plots.state_space(named, [0.5, 0], labels=(text, "")), plots.noise_space(named, [[0, 0]])):
        figure.savefig(tmp_path / "picture.png")
        assert figure.axes[0].get_legend().get_texts()
