import pytest

from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import read_signals


@pytest.fixture
def read(tmp_path):
    """Reads text as a file, and anything else as it is. The heater is an input."""

    def read(log, names=("heater", "temp"), sampling_time=None, **options):
        if isinstance(log, str):
            (tmp_path / "log.csv").write_text(log, encoding="utf-8", newline="")
            log = tmp_path / "log.csv"
        return read_signals(log, names, sampling_time, LogOptions(**options), held=["heater"])

    return read
