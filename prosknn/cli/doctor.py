"""`prosknn doctor`: say what this machine offers, and whether it works."""

import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from prosknn.cli.terminal import say
from prosknn.cli.worker import BrokerUrl, StorePath
from prosknn.errors import DeviceError
from prosknn.formats.cells import printable
from prosknn.version import __version__

_Finding = tuple[str, bool, str]  # what was looked at, whether it is healthy, and what was seen

_CPU_PATHS = {"vnni": "AVX-512 VNNI", "avx512": "AVX-512", "avx2": "AVX2", "portable": "portable"}


def doctor(
    broker: BrokerUrl = None,
    store: StorePath = None,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also time the CPU against each GPU, for about a minute.")
    ] = False,
) -> None:
    """Check the CPU path, the GPUs, the broker and the store.

    Exits with 1 if something is there but cannot be used. Having no GPU or no broker is healthy.
    """
    faults, seen = [], []
    for name, healthy, detail in _findings(broker, store):
        print(f"{name:14}{'ok' if healthy else 'PROBLEM':9}{printable(detail)}", flush=True)
        if not healthy:
            faults.append(name)
        seen.append(name)
    gpus = [name for name in dict.fromkeys(seen) if name.startswith("cuda:") and name not in faults]
    if benchmark and not _print_benchmark(gpus):
        faults.append("the benchmark's answers")
    if faults:
        say(f"error: there is a problem with: {', '.join(dict.fromkeys(faults))}.")
        raise typer.Exit(1)


def _findings(broker: str | None, store: Path | None) -> Iterator[_Finding]:
    import numba
    import numpy

    from prosknn.cpu_kernels.target import PATH, processor_name
    from prosknn.settings import Runtime
    from prosknn.workers.health import check_service

    versions = f"Python {platform.python_version()}, numpy {numpy.__version__}, numba {numba.__version__}"
    yield "prosknn", True, f"{__version__} on {sys.platform} ({versions})"
    yield "cpu", True, f"{processor_name()}; threads: {Runtime().threads}; kernels: {_CPU_PATHS[PATH]}"
    yield from _cuda_findings()
    yield from check_service(broker, store)


def _cuda_findings() -> Iterator[_Finding]:
    from prosknn.gpu_kernels import driver
    from prosknn.search import devices

    packages, version = driver.installed_packages(), driver.driver_version()
    yield "cuda packages", True, ", ".join(map(" ".join, packages.items())) or "none installed"
    yield "cuda driver", True, "supports CUDA {}.{}".format(*version) if version else "none found"
    try:
        count = devices.GPUS.count()
    except devices.NoGpuError:
        yield "gpu", True, f"none ({driver.why_no_device() or 'the driver finds none'}), so scans run on the CPU"
    except DeviceError as error:
        yield "gpu", False, str(error)
    else:
        for number in range(count):
            try:
                yield from _device_findings(number)
            except (DeviceError, MemoryError) as error:
                yield f"cuda:{number}", False, str(error) or "out of memory"


def _device_findings(number: int) -> Iterator[_Finding]:
    from prosknn.search import devices

    device = devices.GPUS.open(number)
    yield device.name, True, f"{device.describe()}, {device.free_bytes() / 2**30:.1f} GiB free"
    for warped, metrics in ((False, "Euclidean and cosine"), (True, "DTW")):
        devices.GPUS.checked(number, warped)
        yield device.name, True, f"self-check passed: {metrics} neighbours equal the CPU's"
    if device.has_tensor_cores and not device.tensor_cores:
        yield device.name, True, "its tensor cores failed the self-check, so scans use dp4a. Please report this"
    else:
        yield device.name, True, f"scans use {'tensor cores' if device.tensor_cores else 'dp4a'}"


def _print_benchmark(gpus: list[str]) -> bool:
    """A Markdown table. Returns whether every device gave the same answers."""
    from prosknn.evaluation.device_speed import compare_devices

    header, agreed = ["Data", "Risk", "cpu", *gpus, "Same answers"], True
    print(f"\nQueries a second, with k = 10:\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for data, risk, (on_cpu, *others), same in compare_devices(["cpu", *gpus]):
        rates = [f"{on_cpu:,.0f}", *(f"{rate:,.0f} ({rate / on_cpu:.2f}x)" for rate in others)]
        print(f"| {data} | {risk:g} | {' | '.join(rates)} | {('yes' if same else 'NO') if gpus else '-'} |", flush=True)
        agreed &= same
    return agreed


COMMANDS = (doctor,)
