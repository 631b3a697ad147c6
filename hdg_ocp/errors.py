"""What the package raises. Every error is raised on all ranks."""


class HDGError(Exception):
    """The base of the package's errors."""


class InputError(HDGError, ValueError):
    """A problem, an option or a file cannot be used as given."""


class ConvergenceError(HDGError, RuntimeError):
    """A solve did not reach its tolerance."""


class InstallationError(HDGError, ImportError):
    """DOLFINx, PETSc or the C compiler is missing or unsuitable."""


class StabilisationWarning(UserWarning):
    """The given ``tau`` breaks the assumption (A3), on which stability rests."""


class AccuracyWarning(UserWarning):
    """``adapt`` has not reached its tolerance, or an estimate leaves a part of the error out."""
