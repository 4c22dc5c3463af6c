"""The errors a user can fix. Each message names the cause and the remedy."""


class BREWError(ValueError):
    """Bad input of any kind. The command line prints these without a traceback."""


class ConfigError(BREWError):
    """A config key or value that cannot be used."""


class PayloadError(BREWError):
    """A payload of the wrong type or size."""


class TextTooLongError(BREWError):
    """A text past the detector's size limit."""
