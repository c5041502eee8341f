import runpy

import numpy as np
import pytest

from tools import ROOT
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import read_signals
from tubegen.loops.residuals import miss_rates

LOGS = ROOT.parent / "shared" / "logs"
BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "identification.py"))
needs_logs = pytest.mark.skipif(
    not LOGS.is_dir(), reason="the logs of real plants are not part of the project"
)


@needs_logs
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("file", "plain_error"),
    [("tclab_1s.txt", 2.2), ("tclab_3s.txt", 3.1), ("dryer.dat", 3.5), ("tanks.csv", 4.4)],
)
def test_the_first_half_predicts_the_second_and_its_tube_holds_or_warns(file, plain_error):
    """`plain_error` is the better of an independent ARX and subspace fit, in percent of the range."""
    u, y = BENCHMARK["read"](LOGS / file)
    half = len(u) // 2
    found = BENCHMARK["by_tubegen"](u[:half], y[:half])
    errors = (y - found.plant.predict(u, y, steps=10))[half:] / np.ptp(y, axis=0)
    assert 100 * np.sqrt(np.mean(errors**2, axis=0)).max() < 1.1 * plain_error
    missed = miss_rates(BENCHMARK["replay_loop"](found), [found.plant.replay(u, y)[1][half:]])
    assert missed.max() <= 0.05 or any("for its tube to hold" in warning for warning in found.warnings)
    assert file != "dryer.dat" or not found.warnings


@needs_logs
@pytest.mark.parametrize(
    ("file", "step"), [("tclab_1s.txt", 1), ("tclab_3s.txt", 3), ("dryer.dat", None), ("tanks.csv", None)]
)
def test_they_are_read_as_numpy_reads_them(file, step):
    inputs, outputs = BENCHMARK["LOGS"][file]
    signals = read_signals(LOGS / file, [column + 1 for column in inputs + outputs], None, LogOptions())
    np.testing.assert_allclose(signals.runs, [np.hstack(BENCHMARK["read"](LOGS / file))], rtol=1e-15)
    assert signals.sampling_time == step


@needs_logs
def test_the_whole_dryer_gets_no_warning_either():
    assert not BENCHMARK["by_tubegen"](*BENCHMARK["read"](LOGS / "dryer.dat")).warnings
