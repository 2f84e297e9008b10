"""The errors that prosknn raises on purpose. Each message names the cause and the fix."""


class ProsknnError(Exception):
    """The root of every error that prosknn raises on purpose."""


class InputError(ProsknnError, ValueError):
    """An array, file or option cannot be used as given."""


class ModelError(ProsknnError, ValueError):
    """A saved model is missing, damaged or from a newer release."""


class DeviceError(ProsknnError, RuntimeError):
    """The device that was asked for cannot be used."""


class FatalDeviceError(DeviceError):
    """The device failed in a way that only a new process can recover from."""
