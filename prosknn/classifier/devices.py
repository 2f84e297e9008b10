"""Choosing the scanner for a device."""

from prosknn.classifier.collection import Collection
from prosknn.cpu_kernels.scanner import CodeScanner
from prosknn.errors import DeviceError
from prosknn.scanning import Scanner


def scanner_for(collection: Collection, device: str) -> Scanner:
    check_device(device)
    if "cpu" not in collection.scanners:
        collection.scanners["cpu"] = cpu_scanner(collection)
    return collection.scanners["cpu"]


def cpu_scanner(collection: Collection) -> Scanner:
    return CodeScanner(collection.leaves, collection.codes, collection.space.dimensions)


def check_device(device: str) -> None:
    """Refuse a device that cannot be used before any long work starts."""
    if device.startswith("cuda"):
        raise DeviceError("This release scans on the CPU only. Use device 'cpu' or 'auto'.")
