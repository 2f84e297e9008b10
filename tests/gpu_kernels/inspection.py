"""Counting the instructions of the kernels' inner loops, for tests and benchmarks."""

import re
import subprocess
import tempfile
from functools import cache
from importlib import metadata
from shutil import which

from tests.gpu_kernels.standin.translation import statements

ARCHITECTURES = (75, 80, 90, 100, 120)
_FRAGMENT_PRODUCTS = 4 * 8 * 8 * 16 // 32  # multiply-adds that a thread does in one step, for eight queries


def disassembler():
    try:
        return next(str(path.locate()) for path in metadata.files("nvidia-cuda-nvdisasm") if path.name == "nvdisasm")
    except metadata.PackageNotFoundError:
        return which("nvdisasm")


@cache
def code_scan(capability, tensor_cores=True):
    """A cubin and the assembler's account of it, with the options that CuPy adds."""
    from cupy.cuda import nvrtc

    from prosknn.gpu_kernels import compiling

    options = [*compiling.code_scan_options(tensor_cores), "-ftz=true", "-default-device", f"-arch=sm_{capability}"]
    program = nvrtc.createProgram(compiling.code_scan_source(), "code_scan.cu", [], [])
    nvrtc.compileProgram(program, [*options, "-Xptxas=-v"])
    return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)  # CuPy drops the last byte


def spilled_bytes(log):
    return sum(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log) or [-1]))


def registers(log):
    return int(re.search(r"Used (\d+) registers", log)[1])


def innermost_loops(lines):
    """The instructions from a label to a branch back to it, where no other such loop lies between."""
    labels, instructions, last_loop_end = {}, [], 0
    for line in lines:
        if line.endswith(":"):
            labels[line[:-1]] = len(instructions)
            continue
        instructions.append(line)
        target = re.search(r"\b(?:bra|BRA)\b.*?([$.]L\w+)", line)
        if target and target[1] in labels:
            if labels[target[1]] >= last_loop_end:
                yield instructions[labels[target[1]] :]
            last_loop_end = len(instructions)


def sass_per_multiply_add(capability):
    """In the loops for tiles of 8, 16, 24 and 32 queries."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(code_scan(capability)[0])
        file.flush()
        listing = subprocess.run([disassembler(), "-c", file.name], capture_output=True, text=True, check=True).stdout
    lines = [
        label or instruction for label, instruction in re.findall(r"^(\.L\w+:)|/\*\w{4,}\*/\s+(.*?);", listing, re.M)
    ]
    longest = {}
    for loop in innermost_loops(lines):
        if products := sum("IMMA" in instruction for instruction in loop):
            longest[products] = max(longest.get(products, 0), len(loop))
    assert len(longest) == 4, longest
    return [longest[products] / (_FRAGMENT_PRODUCTS * count) for count, products in enumerate(sorted(longest), 1)]


def ptx_per_dtw_cell(ptx):
    """The most in any loop over the cells of one channel: each stores one cell, and takes minima."""
    loops = innermost_loops(statements(ptx.partition(".entry")[2].partition("{")[2]))
    cells = [loop for loop in loops if any(re.match(r"min\.f", line) for line in loop)]
    stores = [
        (len(loop), sum(line.startswith("st.shared") for line in loop)) for loop in cells if not _reads_rows(loop)
    ]
    return max(length / count for length, count in stores if count)


def _reads_rows(loop):
    return any(re.match(r"cvt\S*\.f64", line) for line in loop)
