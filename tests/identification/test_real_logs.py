import numpy as np
import pytest

from tools import ROOT
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import read_signals
from tubegen.identification.identify import identify

LOGS = ROOT.parent / "shared" / "logs"
HEATERS, SENSORS = ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"]


@pytest.mark.skipif(not LOGS.is_dir(), reason="the logs of real plants are not part of the project")
@pytest.mark.parametrize(
    ("file", "inputs", "outputs", "rows", "step", "plain_error"),
    [
        ("tclab_1s.txt", HEATERS, SENSORS, 599, 1, 0.028),
        ("tclab_3s.txt", HEATERS, SENSORS, 201, 3, 0.042),
        ("dryer.dat", ["1"], ["2"], 1000, None, 0.037),
        ("tanks.csv", ["uEst"], ["yEst"], 1024, None, 0.044),
    ],
)
def test_the_first_half_predicts_the_second(file, inputs, outputs, rows, step, plain_error):
    """`plain_error` is that of an independent ARX fit, ten steps ahead, as a share of the range."""
    signals = read_signals(LOGS / file, inputs + outputs, None, LogOptions())
    (run,) = signals.runs
    assert (len(run), signals.sampling_time) == (rows, step)
    plant = identify(dict(zip(signals.names, run[: rows // 2].T, strict=True)), inputs, outputs)
    u, y = np.hsplit(run, [len(inputs)])
    errors = (y - plant.predict(u, y, steps=10))[rows // 2 :] / np.ptp(y, axis=0)
    assert np.sqrt(np.mean(errors**2)) < 1.1 * plain_error
