"""Errors that a user can fix. The command line prints their message and no traceback."""


class MriReconError(Exception):
    """Base of every error whose message names the cause and the fix."""


class ConfigError(MriReconError):
    """A key or value is wrong, or two settings do not go together."""


class DataError(MriReconError):
    """A file cannot be read or written, or could be read in more than one way."""


class ReconstructionError(MriReconError):
    """A method cannot use the measurement, or its optimisation failed."""


class CalibrationError(ReconstructionError):
    """The autocalibration signal (ACS) is too small. What helps depends on the sampling, which the caller knows."""


class OwnCodeError(MriReconError):
    """A lab's own class raised an error. The message holds its traceback."""


def is_out_of_memory(error: BaseException) -> bool:
    by_text = any(text in str(error) for text in ("allocate memory", "out of memory"))  # torch's
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and by_text)


class Stopped(KeyboardInterrupt):
    """A signal asked the process to end. What was finished is kept."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.signal = signal
