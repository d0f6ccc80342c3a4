"""The exceptions that the package raises on purpose."""


class OpfcvxError(Exception):
    """Base of every error below. The message says where, what, and what to do."""


class CaseError(OpfcvxError, ValueError):
    """Network data that cannot be read, is inconsistent, or holds something we do not model."""


class OptionError(OpfcvxError, ValueError):
    """An argument that makes no sense, alone or for this network."""


class ModelError(OpfcvxError, ValueError):
    """A Pyomo model with a component that a solver or a relaxation cannot take."""


class CertificateError(OpfcvxError, ValueError):
    """A file that is not a certificate that this release can read."""


class SolverUnavailableError(OpfcvxError, RuntimeError):
    """A solver that is not installed or not licensed."""
